"""Formats of tables that are known and not read, with the way to convert each."""

import re
from collections.abc import Sequence

Known = tuple[str, bytes | None, str, str]
"""What it is, a sign in its first bytes, the suffixes that only it has, and what to do."""

_PANDAS = "Read it with pandas.{}, and save it with to_csv"
PICKLE = rb"\x80[\x02-\x05]"
R_DATA = rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]"
HDF5 = rb"\x89HDF"

_TABLES: Sequence[Known] = (
    ("a pickle, which could run code", PICKLE, "", "If you trust it, " + _PANDAS.format("read_pickle").lower()),
    ("E-Prime's own format", None, "edat edat2 edat3 emrg2 emrg3", "Export it from E-DataAid, or name the .txt log"),
    ("an old or a password-protected workbook", rb"\xd0\xcf\x11\xe0", "", "Save it as plain xlsx, or as CSV"),
    ("an OpenDocument sheet", rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "", "Save it as xlsx, or as CSV"),
    ("R data", R_DATA, "", "In R, save the table with write.csv"),
    ("Parquet", rb"PAR1\x15", "", _PANDAS.format("read_parquet")),
    ("Feather", rb"ARROW1\x00", "", _PANDAS.format("read_feather")),
    ("SPSS data", rb"\$FL[23]@", "", _PANDAS.format("read_spss")),
    ("Stata data", rb"<stata_dta>", "dta", _PANDAS.format("read_stata")),
    ("HDF5", HDF5, "", "Open it with jaxddm.load, xarray or h5py, and save the table as CSV"),
    ("Zstandard data", rb"\x28\xb5\x2f\xfd", "", "Unpack it with unzstd"),
    ("an archive", rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]", "", "Unpack it, and name the file inside"),
)


def refuse_known(content: bytes, suffix: str, own: Sequence[Known] = ()) -> None:
    """A reader's `own` formats, and its own advice, come first."""
    for name, sign, suffixes, advice in (*own, *_TABLES):
        if sign and re.match(sign, content[:2_000]) or suffix in suffixes.split():
            raise ValueError(f"it is {name}, and jaxddm does not read that. {advice}.")
