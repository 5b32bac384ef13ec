"""Each format proves itself, and what only looks like an edge list is not taken for one."""

import bz2
import lzma

import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from jaxddm._base import limits
from jaxddm.graphs._files import read
from tests.truth import DATA

INPUTS = DATA / "inputs"


def edges(graph):
    pairs = graph.edges(data="weight", default=1)
    return {"".join(map(str, (u, v) if graph.is_directed() else sorted((u, v)))): w for u, v, w in pairs}


def opened(tmp_path, content, name="graph.txt", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return jd.read_graph(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("name", "options", "nodes", "expected"),
    [
        ("exponent.gml", {}, 3, {"ab": 1e-5, "bc": 2}),
        ("odd_header.csv", {"header": True}, 3, {"AnnBen": 1, "BenCy": 1, "AnnCy": 1}),
        ("odd_header.csv", {"header": False}, 5, {"rateerater": 1, "AnnBen": 1, "BenCy": 1, "AnnCy": 1}),
        (
            "nominations.csv",
            {},
            4,
            dict.fromkeys(["AnnBen", "AnnCy", "BenAnn", "BenDi", "CyDi", "CyAnn", "DiBen", "DiCy"], 1),
        ),
        ("multiline.adjlist", {}, 6, dict.fromkeys(["01", "02", "13", "23", "34", "45"], 1)),
        ("four_rows.konect", {}, 3, {"12": 1, "23": 2, "31": 1, "13": 3}),
        ("two_networks.net", {"layer": "kin"}, 3, {"bc": 1, "ac": 1}),
        ("two_networks.net", {"layer": 1}, 3, {"ab": 1}),
        ("r_matrix.csv", {}, 3, {"12": 1, "13": 1}),
        ("two_layers.dat", {"layer": "kin"}, 4, {"northwest": 1, "eastsouth": 1}),
        ("chain.dot", {}, 5, {"ab": 2, "bc": 1, "cd": 1}),
        ("signed.csv", {"positive_only": True}, 4, {"ab": 2, "cd": 3, "ad": 1}),
        ("signed.csv", {"positive_only": True, "weight": None}, 4, {"ab": 1, "cd": 1, "ad": 1}),
        ("edges.csv", {"node_table": INPUTS / "nodes.csv"}, 4, {"eastnorth": 1, "eastsouth": 1}),
    ],
)
def test_files_that_people_have(name, options, nodes, expected):
    graph = jd.read_graph(INPUTS / name, **options)
    assert (len(graph), edges(graph)) == (nodes, expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("misspelt_matrix.csv", "'Anne'.*'Ann'"),
        ("contacts.tsv", "--columns 2,3"),
        ("two_networks.net", "'trade'.*'kin'.*--layer"),
        ("two_layers.dat", "'trade'.*'kin'.*--layer"),
        ("signed.csv", "weight -1.*--positive-only"),
    ],
)
def test_a_refusal_names_what_settles_it(name, message):
    with pytest.raises(ValueError, match=message):
        jd.read_graph(INPUTS / name)


def test_contacts_are_counted_on_request():
    graph = jd.read_graph(INPUTS / "contacts.tsv", columns=(2, 3), weight="count")
    assert (len(graph), len(graph.edges), graph.size("weight"), graph[1101][1104]["weight"]) == (5, 9, 28, 5)
    assert "columns 2 and 3" in graph.graph["summary"]
    assert jd.read_graph(INPUTS / "contacts.tsv", columns="2,3").size("weight") == 9


def test_what_is_only_doubtful_opens_with_a_warning(tmp_path):
    with pytest.warns(jd.DoubtfulResultWarning, match="--header or --no-header"):
        jd.read_graph(INPUTS / "odd_header.csv")
    with pytest.warns(jd.DoubtfulResultWarning, match="may be times"):
        opened(tmp_path, "20 a b\n40 a b\n60 b c\n80 a c\n")
    with pytest.warns(jd.DoubtfulResultWarning, match="--format adjlist"):
        opened(tmp_path, "1 2 3\n2 3\n3 4 1\n4 2\n")
    with pytest.warns(jd.DoubtfulResultWarning, match="were merged"):
        opened(tmp_path, relations := '*Vertices 3\n*Edges :1 "likes"\n1 2\n*Edges :2 "helps"\n2 3\n')
    assert edges(opened(tmp_path, relations, layer="helps")) == {"23": 1}


def test_a_node_table_says_what_it_has_more():
    with pytest.warns(UserWarning, match="rows for '3'.*--node-table"):
        assert len(jd.graphs.read_node_values(INPUTS / "nodes.csv", jd.read_graph(INPUTS / "edges.csv"))) == 3
    graph = jd.read_graph(INPUTS / "edges.csv", node_table=INPUTS / "nodes.csv")
    drifts = {"north": 0.2, "east": 0.1, "south": 0.1, "west": 0.3}
    assert jd.graphs.read_node_values(INPUTS / "nodes.csv", graph, "drift") == dict(graph.nodes("drift")) == drifts


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (bz2.compress(b"a b\nb c\n"), {"ab": 1, "bc": 1}),
        (lzma.compress(b"a b\nb c\n"), {"ab": 1, "bc": 1}),
        ('from,to\n"a\n# z",b\nb,c\n', {"a\n# zb": 1, "bc": 1}),
        ("0 1 2\n1 2\n2\n", {"01": 1, "02": 1, "12": 1}),
        ("a,b,c\nb,a\nc,a\n", {"ab": 1, "ac": 1}),
        ("id,friend1,friend2\n1,2,NA\n2,3,1\n3,,\n", {"12": 1, "23": 1, "21": 1}),
        ("id,node1,node2\n1,1,2\n2,2,3\n3,3,4\n", {"12": 1, "23": 1, "34": 1}),
        ('"","V1","V2"\n"1",1,2\n"2",2,3\n"3",3,4\n', {"12": 1, "23": 1, "34": 1}),
        ("1 101 2\n2 101 1\n3 102 1\n4 102 5\n", {"1101": 2, "2101": 1, "3102": 1, "4102": 5}),
        ("dl n=3 format=edgelist1\nlabels embedded\ndata:\na b 2\nb c\n", {"ab": 2, "bc": 1}),
        ("DL N=3\nFORMAT=NODELIST1\nLABELS:\na,b,c\nDATA:\n1 2 3\n", {"ab": 1, "ac": 1}),
        ("dl n=3 format=lowerhalf diagonal=absent\ndata:\n2\n0 3\n", {"12": 2, "23": 3}),
        ("dl n=2\nlabels embedded\ndata:\na b\na 0 1\nb 2 0\n", {"ab": 1, "ba": 2}),
        (
            'digraph { edge [weight=3]; "a b":n -> {c d}; subgraph s { c -> d [weight="0.5"] } }',
            {"a bc": 3, "a bd": 3, "cd": 0.5},
        ),
    ],
)
def test_other_forms_open(tmp_path, content, expected):
    assert edges(opened(tmp_path, content)) == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "name,A,B,C\nA,0,1,1\nB,1,0,0\nC,1,0,0\nTotal,2,1,1\n", "line 5 is headed 'Total'"),
        ("a.csv", ",A,B,C,All\nA,0,1,1,2\nB,1,0,0,1\nC,1,0,0,1\nAll,2,1,1,4\n", "'All'.*totals"),
        ("a.csv", "x,0,1\ny,1,0\nz,1,1\nw,0,1\n", "columns of 0 and 1"),
        ("a.csv", 'from,to\n"a,b\nb,c\n', "line 2.*quotation"),
        ("a.dot", "graph { a -- }", "not sound DOT"),
        ("a.dl", "dl n=3\ndata:\n0 1 1\n1 0 0\n", "6 values"),
        ("a.gdf", "nodedef>name VARCHAR\na\n", "GDF.*Gephi"),
        ("a.tgf", "1 a\n2 b\n#\n1 2\n", "Trivial.*GraphML"),
        ("a.rds", b"X\n\x00\x00\x00\x03", "R data.*write_graph"),
        ("a.txt", "c x\np edge 3 1\ne 1 2\n", "DIMACS"),
    ],
)
def test_other_forms_are_refused(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        opened(tmp_path, content, name)


@pytest.mark.filterwarnings("ignore:graph.txt")
@pytest.mark.parametrize("ending", ["", "# done\n", "7,8\n"])
def test_a_long_list_reads_as_a_short_one_would_and_too_long_a_one_is_refused(tmp_path, monkeypatch, ending):
    rng = np.random.default_rng(0)
    rows = zip(*rng.integers(900, size=(2, 21_000)), rng.lognormal(size=21_000).tolist(), strict=True)
    text = "from,to,weight\n" + "".join(f"{u},{v},{w!r}\n" for u, v, w in rows) + ending
    with monkeypatch.context() as patch:
        patch.setattr(limits, "EDGES", 20_000)
        patch.setattr(read, "from_table", None)
        with pytest.raises(ValueError, match="past the limit"):
            opened(tmp_path, text)
    quick = opened(tmp_path, text)
    monkeypatch.setattr(read, "from_long_text", lambda *_: None)
    slow = opened(tmp_path, text)
    assert nx.utils.graphs_equal(quick, slow)
    assert list(quick) == list(slow)


def test_a_nominations_own_column_may_come_last(tmp_path):
    (tmp_path / "n.csv").write_text("friend1,friend2,name\nb,c,a\nc,,b\na,b,c\n")
    assert set(jd.read_graph(tmp_path / "n.csv").edges) == {("a", "b"), ("a", "c"), ("b", "c"), ("c", "a"), ("c", "b")}


def test_a_matrix_from_r_that_has_lost_a_column_is_no_edge_list(tmp_path):
    (tmp_path / "m.csv").write_text('"","V1","V2"\n"1",0,1\n"2",1,0\n"3",1,0\n')
    with pytest.raises(ValueError, match="matrix from R"):
        jd.read_graph(tmp_path / "m.csv")
