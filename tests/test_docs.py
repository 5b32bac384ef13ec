"""The code in the README, the docs and the notebooks runs, and the pages name everything that is public."""

import json
import os
import re
import subprocess
import sys
import warnings

import pytest
from matplotlib import pyplot

import jaxddm as jd
from jaxddm._cli import inputs, main
from tests.truth import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def execute(sources, name):
    namespace = {}
    for source in sources:
        exec(compile(source, name, "exec"), namespace)
    pyplot.close("all")
    return namespace


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXDDM_SMALL", "1")
    monkeypatch.setattr(inputs, "use_cache", lambda: None)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run_without_a_doubt(page):
    assert execute(blocks(page, "python"), page.name)["jd"] is jd


# doctor and reproduce have tests of their own.
COMMANDS = [
    command
    for page in PAGES
    for block in blocks(page, "bash")
    for command in re.findall(r"^(?:scripts/run|jaxddm) (?!doctor|reproduce)([^#\n]*)", block, re.MULTILINE)
]


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_run(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["jaxddm", *command.split()])
    with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 0
    assert "node" in capsys.readouterr().out


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_at_a_small_size(path):
    cells = ["".join(cell["source"]) for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert execute(cells, path.name)["SMALL"]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_at_full_size_in_jupyter(path, tmp_path):
    (tmp_path / path.name).write_bytes(path.read_bytes())
    environment = {name: value for name, value in os.environ.items() if name != "JAXDDM_SMALL"}
    command = [sys.executable, "-m", "pytest", "--nbmake", "--nbmake-timeout=900", path.name]
    assert subprocess.run(command, env=environment).returncode == 0


def test_every_public_name_is_documented_and_every_link_leads_somewhere():
    text = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/paper.md").read_text()
    modules = [getattr(jd, name) for name in jd.__all__ if hasattr(getattr(jd, name), "__all__")]
    for module in (jd, *modules):
        for name in module.__all__:
            assert re.search(rf"`{name}\b", text), name
            assert getattr(module, name).__doc__, name
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
