"""Formats of graphs that are known and not read, with the way to convert each."""

from collections.abc import Sequence

from ..._base.decoding import HDF5, PICKLE, R_DATA, Known

_NETWORKX = "Read it with networkx.{}, and pass that graph, or save it with networkx.write_graphml"
_GEPHI = "Open it in Gephi, and export it as GraphML"

GRAPHS: Sequence[Known] = (
    ("a pickle, which could run code", PICKLE, "", "Save the graph as GraphML"),
    ("R data", R_DATA, "", 'In R, use igraph::write_graph(g, file, "graphml")'),
    ("graph-tool's format", rb"\xe2\x9b\xbe gt", "", 'In graph-tool, use g.save("graph.graphml")'),
    ("HDF5", HDF5, "", "Save its adjacency matrix with numpy.save; jaxddm.load opens a saved result"),
    ("graph6 or sparse6", rb">>(graph|sparse)6<<", "g6 s6", _NETWORKX.format("read_graph6 or read_sparse6")),
    ("LEDA's format", rb"(#.*\s+)*LEDA\.GRAPH", "", _NETWORKX.format("read_leda")),
    ("GUESS's GDF", rb"(?i)\W*nodedef>", "", _GEPHI),
    ("NetDraw's VNA", rb"(?i)\W*\*(node|tie) data", "", _GEPHI),
    ("Tulip's format", rb"\s*\(tlp", "", _GEPHI),
    ("the Trivial Graph Format", None, "tgf", "Open it in yEd, and save it as GraphML"),
    ("Cytoscape's own format", rb"(?s)\s*<.{,999}XGMML", "sif cys cx cx2", "In Cytoscape, export it as GraphML"),
    ("the LGL format", None, "lgl", "Read it with igraph.Graph.Read_Lgl, and save it with write_graphml"),
    ("DIMACS", rb"(c\b.*\s+)*p (edge|col|sp|max|min) \d+ \d+", "", "Keep its edge lines alone, and pass --columns 2,3"),
    ("UCINET's binary format", None, "##h ##d", "In UCINET, export it as DL"),
)
