"""Results as CSV, and back."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np
import pandas
import xarray

from .._common.types import Values
from ..graphs._files.decode import decode, naming, read_bytes
from .frames import label_array, tidy

_SETTINGS = ("trials", "dt", "tolerance", "route", "partial", "model", "seed")
_TEXTS = ("node", "group", "label", "graph", "route", "model", "seed", "run", "failure")
# Excel cuts a cell at 32,767 characters.
_CELL = 30_000


def as_text(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    if isinstance(value, int | float | np.number | np.bool_):
        return value
    text = str(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "'")) else text


def csv_bytes(dataset: xarray.Dataset, version: int) -> bytes:
    """The nodes' rows, then the groups', with the settings in every row, and the call cut over the first."""
    table = tidy(dataset).reset_index()
    if groups := [str(name) for name in dataset.data_vars if str(name).startswith("group_")]:
        renamed = dataset[groups].rename({name: name.removeprefix("group_") for name in groups})
        rules = tidy(renamed.rename(rule="group")).reset_index()
        table = pandas.concat([table.astype({"node": object}), rules], ignore_index=True)
        table = table.fillna({"node": "", "group": ""})
    table = table.assign(**{name: dataset.attrs[name] for name in _SETTINGS if name in dataset.attrs})
    if call := dataset.attrs.get("run"):
        size = max(_CELL, math.ceil(len(call) / len(table)))
        pieces = [call[first : first + size] for first in range(0, len(call), size)]
        table["run"] = pieces + [""] * (len(table) - len(pieces))
    return table_bytes(table, version)


def table_bytes(table: pandas.DataFrame, version: int) -> bytes:
    table["format_version"] = version
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(as_text)
    return table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").encode()


def from_csv(path: Path) -> xarray.Dataset:
    with naming(path):
        text = decode(read_bytes(path), None, [])
        header = re.search(r"(?m)^.*?([,;\t]) *\"?format_version", text[:20_000])
        if header is None:
            raise ValueError("it has no column format_version, so jaxddm did not write it. Open it with pandas.")
        table = pandas.read_csv(io.StringIO(text[header.start() :]), sep=header[1], dtype=str, na_filter=False)
        table = table.loc[(table != "").any(axis=1), ~table.columns.str.startswith("Unnamed:")].rename(
            columns=str.strip
        )
        if "node" not in table or table.empty or (table["format_version"] == "").any():
            raise ValueError("it lacks the column node, or has a row that is cut short. Use an unedited copy.")
        table = pandas.DataFrame({name: _typed(table[name], str(name), header[1]) for name in table})
    is_sweep = "graph" in table
    names = [name for name in ("format_version", *(_SETTINGS[-2:] if is_sweep else _SETTINGS)) if name in table]
    attributes = {name: table.pop(name).iloc[:1].tolist()[0] for name in names}
    attributes |= {"run": "".join(table.pop("run"))} if "run" in table else {}
    axes = list(table.columns[: list(table).index("node")])
    if "group" not in table:
        return _unstacked(table, [*axes, "node"]).assign_attrs(attributes)
    of_groups = table["group"] != ""
    own = _unstacked(table[~of_groups].drop(columns="group"), [*axes, "node"])
    rules = table[of_groups].drop(columns=["node", "label"], errors="ignore").rename(columns={"group": "rule"})
    unused = [name for name in rules if (rules[name].isna() | (rules[name] == "")).all() and "_time" not in str(name)]
    groups = _unstacked(rules.drop(columns=unused), [*axes, "rule"])
    return (
        own.assign({f"group_{name}": each.variable for name, each in groups.data_vars.items()})
        .assign_coords(rule=groups["rule"].values)
        .assign_attrs(attributes)
    )


def _typed(cells: Values, name: str, delimiter: str) -> Values:
    given = cells[cells != ""]
    if name not in _TEXTS:
        if len(given) and given.str.lower().isin(["true", "false"]).all():
            return cells.str.lower() == "true"
        plain = (cells if delimiter == "," else cells.str.replace(",", ".")).str.strip().replace("", "nan")
        try:
            return plain.astype(np.int64 if plain.str.fullmatch(r"-?\d{1,18}").all() else float)
        except ValueError:
            if len(numeric := given[pandas.to_numeric(given, errors="coerce").notna()]):
                odd = given.drop(numeric.index).iloc[0]
                raise ValueError(f"its column {name!r} has {odd!r} among numbers. Use an unedited copy.") from None
    return cells.str.removeprefix("'").astype(object)


def _unstacked(table: Values, axes: list[str]) -> xarray.Dataset:
    """Each axis keeps the order of its rows. The first may repeat a value, as a curve's thresholds do."""
    keys = [table[axis] for axis in axes]
    keys[0] = pandas.MultiIndex.from_arrays([keys[0], table.groupby(axes, sort=False).cumcount()])
    places, values = zip(*map(pandas.factorize, keys), strict=True)
    coordinates = {
        axis: np.asarray(each) for axis, each in zip(axes, (values[0].get_level_values(0), *values[1:]), strict=True)
    }
    for axis in {"node", "graph"} & set(axes):
        if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in coordinates[axis]):
            coordinates[axis] = label_array(list(map(int, coordinates[axis])))
    dataset, shape = xarray.Dataset(coords=coordinates), tuple(map(len, values))
    by_choice: dict[str, dict[int, np.ndarray]] = {}
    for name in table.columns.drop(axes):
        column = table[name].to_numpy()
        whole = len(column) == math.prod(shape)
        array = (
            np.empty(shape, column.dtype)
            if whole
            else np.full(shape, "" if column.dtype == object else np.nan, np.result_type(column.dtype, float))
        )
        array[places] = column
        if choice := re.fullmatch(r"(.+)_(-?\d+)", name):
            by_choice.setdefault(choice[1], {})[int(choice[2])] = array
        else:
            dataset[name] = (axes, array)
    for name, arrays in by_choice.items():
        dataset = dataset.assign_coords(choice=list(arrays))
        dataset[name] = ((*axes, "choice"), np.stack(list(arrays.values()), -1))
    return dataset
