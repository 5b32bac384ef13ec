import gzip
import json
import pickle

import networkx as nx
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd

EDGES = [("Zoë", "Bo", 0.5), ("Bo", "Cy", 2.0), ("Cy", "Di", 1.25)]
GRAPH = nx.Graph([(u, v, {"weight": w}) for u, v, w in EDGES])
CLEAN = "source,target,weight\nZoë,Bo,0.5\nBo,Cy,2\nCy,Di,1.25\n"
MATRIX = ",Zoë,Bo,Cy,Di\nZoë,0,0.5,0,0\nBo,0.5,0,2,0\nCy,0,2,0,1.25\nDi,0,0,1.25,0\n"


def edges(graph):
    ends = tuple if graph.is_directed() else frozenset
    return {ends((u, v)): w for u, v, w in graph.edges(data="weight", default=1)}


@pytest.fixture
def read(tmp_path):
    def opened(content, name="graph.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jd.read_graph(tmp_path / name, **options)

    return opened


@pytest.mark.parametrize("text", [CLEAN, MATRIX])
@pytest.mark.parametrize(
    "change",
    [
        *(lambda t, e=e: t.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        lambda t: gzip.compress(t.encode()),
        lambda t: t.replace("\n", "\r"),
        lambda t: t.replace("\n", "\r\n\r\n"),
        lambda t: t.replace(",", ";").replace(".", ","),
        lambda t: t.replace(",", "\t"),
        lambda t: t.replace(",", " "),
        lambda t: t.replace(",", " , "),
        lambda t: t.replace("\n", ",,\n") + ",,,\n",
        lambda t: "sep=|\n" + t.replace(",", "|"),
        lambda t: "Who hears whom\n\n" + t,
        lambda t: "# a comment, with a comma\n" + t,
        lambda t: "".join(",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in t.splitlines()),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(read, text, change):
    assert edges(read(change(text))) == edges(GRAPH)


@pytest.mark.parametrize(
    "text",
    [
        "Zoë Bo 0.5\nBo Cy 2 # a remark\nCy Di 1.25",
        "Zoë Bo 0,5\nBo Cy 2\nCy Di 1,25",
        "0.5,Zoë,Bo\n2,Bo,Cy\n1.25,Cy,Di",
        "ID,Strength,TO,FROM,Type\n1,0.5,Bo,Zoë,Undirected\n2,2,Cy,Bo,Undirected\n3,1.25,Di,Cy,Undirected",
        "bird1,bird2,count\nZoë,Bo,0.5\nBo,Cy,2\nCy,Di,1.25",
        "Zoë Bo {'weight': 0.5, 'x': 1}\nBo Cy {'weight': 2}\nCy Di {'weight': 1.25}",
        CLEAN + "Bo,Zoë,0.5\nDi,Di,9\nDi,Zoë,0\n",
        '*Vertices 4\n1 "Zoë" 0.1 0.2\n2 "Bo"\n3 Cy\n4 "Di"\n*Arcs\n*EDGES\n1 2 0.5\n2 3 2 c Red\n3 4 1.25\n',
        json.dumps(
            {
                "nodes": [{"name": n} for n in GRAPH],
                "links": [{"source": i, "target": i + 1, "value": e[2]} for i, e in enumerate(EDGES)],
            }
        ),
        json.dumps(nx.node_link_data(GRAPH, edges="edges")),
        "\n".join(nx.generate_gml(GRAPH)).replace("weight", "value"),
        "\n".join(nx.generate_graphml(GRAPH)),
        "\ufeff" + "\n".join(nx.generate_gexf(GRAPH)),
    ],
)
def test_every_text_format_is_known_by_its_content(read, text):
    assert edges(read(text)) == edges(GRAPH)


def test_binary_formats(tmp_path):
    matrix = nx.to_numpy_array(GRAPH)
    np.save(tmp_path / "a.npy", matrix)
    np.savez(tmp_path / "b.npz", adjacency=matrix, other=np.eye(2))
    sp.save_npz(tmp_path / "c.npz", sp.csr_array(matrix))
    scipy.io.savemat(tmp_path / "d.mat", {"Problem": {"A": sp.csc_array(matrix), "name": "x"}})
    scipy.io.mmwrite(tmp_path / "e.mtx", sp.coo_array(matrix), comment="a\nb")
    pandas.DataFrame(EDGES, columns=["From", "To", "Weight"]).to_excel(tmp_path / "f.xlsx", startrow=2, startcol=1)
    nx.to_pandas_adjacency(GRAPH).to_excel(tmp_path / "g.xlsx")
    np.savetxt(tmp_path / "h.txt", matrix)
    for path in tmp_path.iterdir():
        graph = jd.read_graph(path)
        assert not graph.is_directed()
        np.testing.assert_array_equal(nx.to_numpy_array(graph), matrix, path.name)


@pytest.mark.parametrize(
    "text",
    [
        "% asym posweighted\n% 2 3 3\n1 2 1 1200000000\n3 2 1 1200000001\n",
        "# Directed graph: votes\n# FromNodeId\tToNodeId\n1\t2\n3\t2\n",
        "Source,Target,Type\n1,2,Directed\n3,2,Directed\n",
        "*vertices 3\n*arcslist\n1 2\n3 2\n",
        "%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n3 2\n",
        ",1,2,3\n1,0,1,0\n2,0,0,0\n3,0,1,0\n",
        "graph [ directed 1 node [ id 1 ] node [ id 2 ] node [ id 3 ] "
        "edge [ source 1 target 2 ] edge [ source 3 target 2 ] ]",
    ],
)
def test_a_stated_direction_is_kept(read, text):
    assert edges(read(text)) == {(1, 2): 1, (3, 2): 1}
    assert edges(read(text, reverse=True)) == {(2, 1): 1, (2, 3): 1}
    assert not read(text, directed=False).is_directed()


def test_a_symmetric_matrix_is_not_mistaken_for_its_own_labels(read):
    matrix = np.array([[0, 5, 2, 7, 3], [5, 0, 1, 0, 0], [2, 1, 0, 4, 0], [7, 0, 4, 0, 1], [3, 0, 0, 1, 0]])
    np.testing.assert_array_equal(nx.to_numpy_array(read("\n".join(",".join(map(str, row)) for row in matrix))), matrix)
    with pytest.raises(ValueError, match="line 3 is headed 'Bob'"):
        read(MATRIX.replace("\nBo", "\nBob"))


def test_names_that_look_the_same_are_one_node_and_near_misses_are_named(read):
    assert list(read("Zoë,Bo Li\nZoe\u0308,Cy\nBo\u00a0Li,Cy\n".encode() + b"Cy,Jos\xe9")) == [
        "Zoë",
        "Bo Li",
        "Cy",
        "José",
    ]
    with pytest.warns(UserWarning, match="'Cy' and 'CY', kept as different"):
        assert len(read("Bo Cy\nCY Di\n", header=False)) == 4


def test_arcs_and_edges_mix(read):
    assert set(read("*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n").edges) == {(1, 2), (2, 3), (3, 2)}


def test_the_summary_says_what_became_of_everything(read):
    with pytest.warns(UserWarning, match="repeated edge"):
        graph = read("a b 1\na b 2\nb c 1\nc c 1\nx y 1\n", largest_component=True)
    assert graph.graph["summary"] == (
        "graph.txt: 3 nodes, 2 edges, undirected, weighted (total 4), 1 component; "
        "read as an edge list (columns 1 and 2, weights from column 3); 1 self-loop, dropped; "
        "1 repeated edge, merged by adding their weights; 2 nodes outside the largest of 2 components, dropped"
    )


@given(
    st.lists(
        st.sampled_from(["007", "7", "NA", "null", "1e5", "=x", "a,b", 'say "hi"', "New York", "#1", "true"]),
        min_size=5,
        max_size=8,
        unique=True,
    )
)
def test_odd_names_stay_text(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("names") / "edges.csv"
    pandas.DataFrame({"source": names[:-1], "target": names[1:]}).to_csv(path, index=False)
    assert list(jd.read_graph(path)) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a b 1\n\nb c heavy\nc d 1\n", "line 3 has 'heavy'"),
        ("a b\nb c\nd\nc a\n", "line 3"),
        ("a,b,1\nb,c,1,5\nc,d,2\n", "line 2 has 4 fields"),
        ("a b 1\nb c -2\n", "line 2: the edge 'b' - 'c' has weight -2"),
        ("from,to,distance\na,b,3\n", "--weight"),
        ("from,to,count,score\na,b,3,4\n", "--weight"),
        ("1 2 1300000000\n2 3 1300000005\n", "--weight"),
        ("a\tb\t1,234\n", "decimals or thousands"),
        ("0 1\n2 0\n", "--format"),
        ("0 1 0 0\n1 0 1\n0 1 0 1\n0 0 1 0\n", "line 2 has 3 numbers"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3 names vertex 3"),
        ("*Vertices 99999999999\n", "limit"),
        ("%%MatrixMarket matrix coordinate real general\n9999999 9999999 1\n1 2 1\n", "limit"),
        ("<graphml>\n<graph>\n</graphml>", "line 3"),
        ("graph [\nnode [ id 1 ]\n? ]", "line 3"),
        ("<!DOCTYPE html><html></html>", "HTML"),
        (pickle.dumps(EDGES), "pickle"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "gzip"),
    ],
)
def test_a_broken_or_ambiguous_file_says_why(read, content, message):
    with pytest.raises(ValueError, match=f"graph.txt.*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert edges(read("from,to,distance\na,b,3\n", weight="Distance", directed=True)) == {("a", "b"): 3}
    assert edges(read("a b 7 3\n", weight=4)) == {frozenset("ab"): 3}
    assert edges(read("a b -3\n", weight=None)) == {frozenset("ab"): 1}
    assert edges(read("0 1\n2 0\n", format="matrix")) == {(0, 1): 1, (1, 0): 2}
    assert list(read("Пётр Анна\n".encode("cp1251"), encoding="cp1251")) == ["Пётр", "Анна"]


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([GRAPH, None], object))
    with pytest.raises(ValueError, match="never loaded"):
        jd.read_graph(tmp_path / "a.npy")


def test_values_come_from_a_table_keyed_by_label(tmp_path):
    path = tmp_path / "values.csv"
    path.write_text("Values\nname;Drift;threshold\nDi;0,4;4\nBo;0,2;2\nCy;0,3;3\nZoë;0,1;1\nEd;9;9\n", "utf-16")
    with pytest.warns(UserWarning, match="rows for 'Ed'"):
        assert jd.graphs.read_node_values(path, GRAPH, "drift") == {"Zoë": 0.1, "Bo": 0.2, "Cy": 0.3, "Di": 0.4}
    with pytest.raises(ValueError, match="FILE:COLUMN"):
        jd.graphs.read_node_values(path, GRAPH)
    with pytest.raises(ValueError, match="no row for the nodes 'Al'"):
        jd.graphs.read_node_values(path, nx.Graph([("Al", "Bo")]), "drift")


def test_dot_s_strict_graphs_and_html_names(read):
    edges = "a -- b [weight=2]; b -- a [weight=3]; a -- b; <h:1>:p -- <<i>x</i>> [weight=4] }"
    strict = read("strict graph { " + edges, "g.dot")
    assert dict(nx.get_edge_attributes(strict, "weight")) == {("a", "b"): 3, ("h:1", "<i>x</i>"): 4}
