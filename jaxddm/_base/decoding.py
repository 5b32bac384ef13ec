"""From a file to its bytes, and on to text or MATLAB's variables; or else to the name of its format."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import scipy.io

MOST_BYTES = 500_000_000
_PACKINGS = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    packing = None
    try:
        with path.open("rb") as file:
            packing = next((name for name, (mark, _) in _PACKINGS.items() if re.match(mark, file.peek(10))), None)
            content = (file if packing is None else _PACKINGS[packing][1](file)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if packing is None:
            raise ValueError(f"{getattr(error, 'strerror', error)}. Check the name.") from error
        raise ValueError(f"its {packing} data is damaged ({error}). Fetch or compress it again.") from error
    if len(content) > MOST_BYTES:
        raise ValueError(f"it is past the limit of {MOST_BYTES // 10**6} MB. Use a smaller file.")
    return content


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Text with plain line ends. If the encoding had to be guessed, `notes` is told."""
    encoding = encoding or _stated_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown. Name one such as cp1252 with --encoding.") from None
    except UnicodeError as error:
        if encoding is not None and not re.match(rb"\s*<\?xml", content):
            raise ValueError(f"it is not valid {encoding} ({error}). Name its encoding with --encoding.") from None
        # Byte by byte, so that one stray byte does not garble the sound UTF-8 around it.
        escaped = content.decode("utf-8", errors="surrogateescape")
        text = re.sub(
            "[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "backslashreplace"), escaped
        )
        notes.append("some text is not UTF-8, and was read as Windows-1252 (--encoding changes that)")
    if "\0" in text:
        raise ValueError("it is neither text nor a binary format that is known. Name the format with --format.")
    return (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text).lstrip("\ufeff").rstrip("\x1a")


def _stated_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", head)
    return declared[1].decode() if declared and b"16" not in declared[1] else None


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        text = str(error)
        raise ValueError(f"Cannot read {str(path)!r}: {text[0].lower()}{text[1:]}") from error.__cause__


# Formats of tables that are known and not read, with the way to convert each.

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


# The variables of a MATLAB file.


def variables_in(content: bytes) -> dict[str, Any]:
    """By name, with each field of a struct as "struct.field"."""
    try:
        variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy reports damage through many types of error
        raise ValueError(f"SciPy cannot read it ({error}). Save it from MATLAB with the option -v7.") from error
    for name, value in list(variables.items()):
        if isinstance(value, dict):
            variables |= {f"{name}.{field}": inner for field, inner in value.items()}
    return variables
