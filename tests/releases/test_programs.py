"""Programs keep working: every released signature and flag is still here."""

import dataclasses
import json

import numpy as np
import pytest

import jaxddm as jd
from tests.releases.surface import surface
from tests.truth import DATA, ONE


def released(commit):
    return dict(map(json.loads, (DATA / "releases" / f"{commit}.txt").read_text().splitlines()))


def breaks(old, new):
    for name, parameters in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        now = {each: rest for each, *rest in new[name]}
        for each, place, default in parameters:
            if each not in now:
                yield f"{name} has lost {each}"
                continue
            if place not in (None, now[each][0]):
                yield f"{name} has moved {each}"
            # A default of None leaves the choice to the function, which may still make the old one.
            if default is not None and now[each][1] not in (default, "None"):
                yield f"{name} has changed the default of {each} from {default} to {now[each][1]}"
        known = {each for each, *_ in parameters}
        yield from (
            f"{name} now needs {each}" for each, (_, default) in now.items() if each not in known and not default
        )


@pytest.mark.parametrize("commit", [path.stem for path in sorted((DATA / "releases").iterdir())])
def test_every_released_signature_and_flag_holds(commit):
    assert list(breaks(released(commit), surface())) == []


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({}, "f is gone"),
        ({"f": [["a", 0, None]]}, "f has lost b"),
        ({"f": [["a", 0, None], ["c", 1, "0"], ["b", 2, "1"]]}, "f has moved b"),
        ({"f": [["a", 0, None], ["b", 1, "2"]]}, "f has changed the default of b from 1 to 2"),
        ({"f": [["a", 0, None], ["b", 1, "1"], ["c", None, None]]}, "f now needs c"),
    ],
)
def test_each_kind_of_break_is_seen(new, message):
    assert list(breaks({"f": [["a", 0, None], ["b", 1, "1"]]}, new)) == [message]


@pytest.mark.parametrize("commit", ["e4a40d8", "5d11bfc", "0260e0a"])
def test_results_built_from_a_releases_fields_print_and_save(commit, tmp_path):
    model = jd.CoupledDDM(ONE, 1.0)
    for found in (jd.simulate(model, 1.0), jd.optimize(model, jd.Wald(0.1)), jd.sample(model, 1.0)):
        names = [name for name, *_ in released(commit)[f"jaxddm.{type(found).__name__}"] if name != "self"]
        built = type(found)(**{name: getattr(found, name) for name in names})
        assert set(names) <= {field.name for field in dataclasses.fields(built)}
        assert str(built).splitlines()[-1] == str(found).splitlines()[-1]
        built.save(tmp_path / "built.nc")
        for name, values in found.to_xarray().data_vars.items():
            np.testing.assert_array_equal(jd.load(tmp_path / "built.nc")[name], values)
