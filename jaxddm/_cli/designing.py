"""What `jaxddm design` does."""

import re
from collections.abc import Hashable
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import jaxddm as jd

from .._base.types import Nodes
from . import inputs, outputs
from .models import CRITERIA, criterion_of, model_of


def _edge(text: str, nodes: Nodes) -> tuple[Hashable, Hashable]:
    """Two labels around a comma or a tab. A label may hold a comma, if only one cut makes sense."""
    labels = {str(node): node for node in nodes}
    cuts = [(text[: cut.start()].strip(), text[cut.end() :].strip()) for cut in re.finditer("[,\t]", text)]
    edges = [(labels[u], labels[v]) for u, v in cuts if u in labels and v in labels]
    if len(cuts) == 1 and not edges:
        inputs.chosen_nodes(list(cuts[0]), nodes, "candidates")
    if len(edges) != 1:
        raise ValueError(f"--candidates has {text!r}, which does not name exactly one edge. Give two labels, as A,B.")
    return edges[0]


def _edges(texts: list[str] | None, nodes: Nodes) -> list[tuple[Hashable, Hashable]] | None:
    if not texts:
        return None
    is_file = [text.startswith("@") and text.partition(",")[0] not in map(str, nodes) for text in texts]
    lines = [inputs.lines_of(text) if named else [text] for text, named in zip(texts, is_file, strict=True)]
    return [_edge(line, nodes) for some in lines for line in some]


def run(given: SimpleNamespace) -> None:
    question = inputs.one_given(given, "leaders", "links", "weights")
    inputs.one_given(given, *CRITERIA)
    for name, own in {"link_weight": "links", "steps": "weights"}.items():
        if getattr(given, name) is not None and question != own:
            raise ValueError(f"--{name.replace('_', '-')} goes only with --{own}. Leave it out.")
    outputs.check_destinations([given.out], given.plot, given.graph)
    inputs.use_cache()
    graph = inputs.graph_of(given)
    model = model_of(given, graph)
    criterion = criterion_of(given, graph)
    options: dict[str, Any] = {"objective": given.objective, "key": given.seed}
    options["threshold"] = inputs.node_values(given.threshold, graph, "threshold")
    options |= {
        name: value for name, value in (("weight", given.link_weight), ("steps", given.steps)) if value is not None
    }
    if question == "leaders":
        candidates = inputs.chosen_nodes(given.candidates, model.nodes, "candidates")
        result = jd.choose_leaders(model, criterion, given.leaders, candidates=candidates, **options)
    elif question == "links":
        result = jd.choose_links(
            model, criterion, given.links, candidates=_edges(given.candidates, model.nodes), **options
        )
    else:
        result = jd.optimize_weights(model, criterion, candidates=_edges(given.candidates, model.nodes), **options)
    shown = tuple(each.name for each in fields(result) if each.name not in ("model", "graph"))
    outputs.show(result, given.json, given.out, shown)
    outputs.draw(given.plot, given.graph, lambda ax: jd.plot.design(result, ax=ax))
