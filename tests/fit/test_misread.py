"""Files that could be taken for something else are read as they were meant, or say what settles it."""

import json
import shlex

import numpy as np
import pandas
import pytest
import scipy.io

import jaxddm as jd
from tests.fit.test_lab_files import FIRST, INPUTS, make, rows

TIMEOUTS = "--unit ms --response correct --deadline 1000"


def fitted(cli, line):
    """The estimates, the doubts, and what was said on the way."""
    status, out, err = cli(f"fit {line} --json")
    assert status == 0, err
    found = json.loads(out)
    return list(found["params"].values()), found["warnings"], err


@pytest.mark.parametrize(
    ("line", "truth"),
    [
        ("timed_screens.csv --unit ms --response Correct", [1.27, 0.884, 0.277]),
        (f"scored_timeouts.csv {TIMEOUTS}", [0.66, 0.699, 0.382]),
    ],
)
def test_rows_that_were_scored_without_a_key_are_no_errors(cli, line, truth):
    estimates, warnings, _ = fitted(cli, INPUTS / line)
    assert estimates == pytest.approx(truth, abs=0.005) and not warnings


def test_a_large_deadline_is_in_the_times_own_milliseconds(cli):
    table = pandas.read_csv(INPUTS / "scored_timeouts.csv")
    table.loc[table["response"].isna(), ["correct", "response_time"]] = np.nan
    table.to_csv("blank.csv", index=False)
    estimates, _, said = fitted(cli, f"blank.csv {TIMEOUTS}")
    assert estimates == pytest.approx([0.66, 0.699, 0.382], abs=0.005) and "1000 to be in milliseconds" in said
    assert fitted(cli, "blank.csv --unit ms --response correct --deadline 1")[0] == estimates


@pytest.mark.parametrize(
    ("name", "options", "lines"),
    [
        ("scored_omissions.csv", {"rt": "Target.RT", "response": "Target.ACC"}, [5, 13]),
        ("negative_times.csv", {"upper": 90}, [6, 23]),
    ],
)
def test_a_coded_omission_has_no_response(name, options, lines):
    table = jd.read_trials(INPUTS / name, unit="ms", **options)
    assert table.index[table["rt"].isna()].tolist() == table.index[table["response"] == 0].tolist() == lines


@pytest.mark.parametrize(
    ("line", "said", "advice"),
    [
        ("session_clock.csv", "only rise", '--rt "response_times - stimOn_times"'),
        ("error_column.csv --response Error", "seems to mark errors", "--upper 0"),
        ("negative_times.csv --unit ms --deadline 3", "unclear what the upper", "--upper 90"),
        ("no_header.csv", "no header", "--no-header --rt 3 --response 4"),
        ("eprime_log.txt --unit ms --response Stim.ACC", "no column 'rt'", "--rt Stim.RT"),
        ("sheets.xlsx", "holds 2 sheets", "--sheet pair2"),
    ],
)
def test_the_advice_works(cli, line, said, advice):
    err = cli(f"fit {INPUTS / line}")[2]
    assert said in err and shlex.split(advice)[0] in err
    assert not fitted(cli, f"{INPUTS / line} {advice}")[1]


def test_a_column_of_errors_is_turned_round():
    table = pandas.read_csv(INPUTS / "error_column.csv")
    np.testing.assert_array_equal(rows(table, response="Error", upper=0), np.c_[table["RT"], 1 - 2 * table["Error"]])


def test_signs_are_doubted_beside_another_column_of_two_values():
    data = {"rt": [0.5, -0.6, 0.7, -0.8], "key": list("aabb")}
    with pytest.warns(jd.DoubtfulResultWarning, match="--response"):
        jd.read_trials(data)
    assert rows(data, response="sign")[:, 1].tolist() == rows(data | {"key": list("abab")})[:, 1].tolist()


def test_a_filter_takes_a_name_with_a_dot():
    assert jd.read_trials(INPUTS / "dotted.csv", where="main_loop.thisN > 3")["main_loop.thisN"].min() == 4


def test_beside_a_graph_file_no_header_is_about_that_file(cli, tmp_path):
    (tmp_path / "pair.csv").write_text("from,to\n")
    (tmp_path / "data.csv").write_text("trial,node,3,response\n0,from,0.5,1\n0,to,0.6,0\n")
    # An impossible start stops it once both are read.
    err = cli("fit data.csv --graph pair.csv --no-header --rt 3 --threshold -1")[2]
    assert "2 nodes, 1 edge" in err and "data.csv: 2 rows" in err


def test_matlabs_vectors_and_e_primes_log_are_read():
    variables = scipy.io.loadmat(INPUTS / "binary.mat", squeeze_me=True)
    np.testing.assert_array_equal(rows(INPUTS / "binary.mat"), np.c_[variables["rt"], 2.0 * variables["choice"] - 1])
    logged = rows(INPUTS / "eprime_log.txt", rt="Stim.RT", response="Stim.ACC", unit="ms")
    assert len(logged) == 12 and logged[:3].tolist() == [[0.628, -1], [0.786, 1], [1.118, 1]]


def test_a_format_that_is_not_read_is_named_with_its_way_out(tmp_path):
    (tmp_path / "data.sav").write_bytes(b"$FL2@(#) SPSS DATA FILE")
    with pytest.raises(ValueError, match="SPSS.*read_spss"):
        jd.read_trials(tmp_path / "data.sav")


def test_hddms_code_is_offered_as_the_no_go_choice(cli):
    pandas.read_csv(INPUTS / "missing_999.csv").assign(response=lambda t: 1 * (t["rt"] < 999)).to_csv("go.csv")
    assert "--silent lower" in cli("fit go.csv")[2]
    assert not fitted(cli, "go.csv --silent lower")[1]


def test_a_misreading_that_no_rule_knows_shows_as_a_misfit():
    screens, signs = (pandas.read_csv(INPUTS / name) for name in ("timed_screens.csv", "negative_times.csv"))
    screens = screens.dropna(subset="Reaction Time")
    for times, choices in [(screens["Reaction Time"], screens["Correct"]), (signs["rt"].abs(), signs["rt"] > 0)]:
        with pytest.warns(jd.DoubtfulResultWarning) as caught:
            jd.fit(make, {"rt": times / 1_000, "response": choices}, FIRST | {"t0": 0.0005}, progress=False)
        assert any("far from the observed ones" in str(each.message) for each in caught)
