"""Formats that are known and not read, with the way to convert each."""

import re

_NETWORKX = "Read it with networkx.{}, and pass that graph, or save it with networkx.write_graphml"
_PANDAS = "Read it with pandas.{}, and save the edges with to_csv"
_GEPHI = "Open it in Gephi, and export it as GraphML"

# What it is, a sign in its first bytes, the suffixes that only it has, and what to do.
_KNOWN = (
    ("a pickle, which could run code", rb"\x80[\x02-\x05]", "", "Save the graph as GraphML"),
    ("an old or a password-protected workbook", rb"\xd0\xcf\x11\xe0", "", "Save it as plain xlsx, or as CSV"),
    ("an OpenDocument sheet", rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "", "Save it as xlsx, or as CSV"),
    ("R data", rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "", 'In R, use igraph::write_graph(g, file, "graphml")'),
    ("graph-tool's format", rb"\xe2\x9b\xbe gt", "", 'In graph-tool, use g.save("graph.graphml")'),
    ("Parquet", rb"PAR1\x15", "", _PANDAS.format("read_parquet")),
    ("Feather", rb"ARROW1\x00", "", _PANDAS.format("read_feather")),
    ("SPSS data", rb"\$FL[23]@", "", _PANDAS.format("read_spss")),
    ("Stata data", rb"<stata_dta>", "dta", _PANDAS.format("read_stata")),
    ("HDF5", rb"\x89HDF", "", "Save its adjacency matrix with numpy.save; jaxddm.load opens a saved result"),
    ("Zstandard data", rb"\x28\xb5\x2f\xfd", "", "Unpack it with unzstd"),
    ("an archive", rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]", "", "Unpack it, and name the graph file inside"),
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


def refuse_known(content: bytes, suffix: str) -> None:
    for name, sign, suffixes, advice in _KNOWN:
        if sign and re.match(sign, content[:2_000]) or suffix in suffixes.split():
            raise ValueError(f"it is {name}, and jaxddm does not read that. {advice}.")
