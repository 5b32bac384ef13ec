"""Sound files open, and one that would lose something says so."""

import networkx as nx
import pytest

import jaxddm as jd
from tests.graphs.test_files import edges
from tests.truth import DATA

INPUTS = DATA / "inputs"
PATH = {frozenset("pq"): 1, frozenset("qr"): 1}


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        (
            "square_list.csv",
            edges(nx.Graph((u, v, {"weight": w}) for u, v, w in [(0, 1, 4), (1, 2, 6), (2, 3, 2), (0, 3, 7)])),
        ),
        ("mixed_edges.gexf", {("p", "q"): 2, ("q", "r"): 5, ("r", "q"): 5}),
        ("odd_attribute.gexf", PATH),
    ],
)
def test_a_sound_file_opens(name, truth):
    assert edges(jd.read_graph(INPUTS / name)) == truth


@pytest.mark.parametrize("name", ["text_field.net", "nan_weights.graphml"])
def test_weights_that_are_no_numbers_can_be_ignored(name):
    with pytest.raises(ValueError, match="--weight none"):
        jd.read_graph(INPUTS / name)
    assert edges(jd.read_graph(INPUTS / name, weight=None)) == PATH


def test_weights_that_change_in_time_are_doubted():
    with pytest.warns(UserWarning, match="change in time.*--weight none"):
        jd.read_graph(INPUTS / "dynamic.gexf")
    assert edges(jd.read_graph(INPUTS / "dynamic.gexf", weight=None)) == PATH


def test_a_graphml_file_may_mix_directions_and_hold_an_attribute_of_the_wrong_type(tmp_path):
    (tmp_path / "g.graphml").write_text(
        '<graphml><key id="k" for="node" attr.name="age" attr.type="int"/><graph edgedefault="directed">'
        '<node id="p"><data key="k">old</data></node><node id="q"/><node id="r"/>'
        '<edge source="p" target="q"/><edge source="q" target="r" directed="false"/></graph></graphml>'
    )
    graph = jd.read_graph(tmp_path / "g.graphml")
    assert set(graph.edges) == {("p", "q"), ("q", "r"), ("r", "q")} and graph.nodes["p"]["age"] == "old"


@pytest.mark.parametrize(
    "text",
    [
        (INPUTS / "vertex_twice.net").read_text(),
        '{"nodes": [{"id": "p", "age": 1}, {"id": "p", "age": 2}, {"id": "q"}], "links": []}',
        (INPUTS / "mixed_edges.gexf").read_text().replace('<node id="r"/>', '<node id="r"/><node id="r" label="s"/>'),
    ],
    ids=["pajek", "json", "gexf"],
)
def test_one_node_never_overwrites_another(tmp_path, text):
    (tmp_path / "graph").write_text(text)
    with pytest.raises(ValueError, match="vertex 2 again|two different nodes"):
        jd.read_graph(tmp_path / "graph")


def test_a_commented_header_may_end_in_a_separator(tmp_path):
    (tmp_path / "graph.csv").write_text((INPUTS / "square_list.csv").read_text().replace("\n", ",\n"))
    assert edges(jd.read_graph(tmp_path / "graph.csv")) == edges(jd.read_graph(INPUTS / "square_list.csv"))
