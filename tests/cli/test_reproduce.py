import numpy as np
import pandas
import pytest

from jaxddm._cli import reproduce
from jaxddm._cli.reproduce import curves
from jaxddm._cli.reproduce.findings import Claim


@pytest.mark.parametrize(
    ("value", "se", "verdict"),
    [(1.0, 0.01, "holds"), (1.09, 0.01, "unclear"), (1.2, 0.01, "fails"), (np.nan, 0, "unclear")],
)
def test_a_verdict_follows_from_the_figure(value, se, verdict):
    assert Claim("", "", value, se, 0.9, 1.1).verdict == verdict


def test_a_study_writes_its_picture_data_and_verdicts(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "_STUDIES", (curves.graph, curves.reduced_ou))
    said = reproduce.reproduce(tmp_path, True, 0)
    assert "Of 3 claims, 1 hold" in said and "does not hold  The reduced O-U" in said and "Why: The reduced" in said
    assert {path.name for path in tmp_path.glob("figure6.*")} == {"figure6.png", "figure6.csv"}
    assert "**fails**" in (tmp_path / "report.md").read_text()


@pytest.mark.slow
def test_the_whole_paper(tmp_path):
    reproduce.reproduce(tmp_path, True, 0)
    verdicts = pandas.read_csv(tmp_path / "claims.csv").set_index("text")["verdict"]
    assert len(list(tmp_path.glob("*.png"))) == 9
    assert verdicts["The paper's formula for the Wald threshold gives its target error rate"] == "fails"
    assert verdicts["A node's decision time tends to the centralized one"] == "holds"
    assert verdicts["A node's error rate tends to the centralized one"] == "fails"
    assert verdicts["Errors fall exponentially with group size, on the ring"] == "holds"
