"""Files as experiments' programs save them, and the designs that labs run."""

import json

import numpy as np
import pandas
import pytest

import jaxddm as jd
from tests.truth import DATA, ONE

INPUTS = DATA / "inputs"
SIX = [[0.512, 1], [0.64, -1], [0.455, 1], [0.731, 1], [0.598, 1], [0.903, -1]]
FIRST = {"drift": 0.6, "threshold": 0.8, "t0": 0.07}


def make(p, _):
    return jd.CoupledDDM(ONE, p["drift"], non_decision=p["t0"]), p["threshold"]


def rows(data, **options):
    return jd.read_trials(data, **options)[["rt", "response"]].to_numpy()


@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("flags.csv", {"where": "outlier!=True"}, 6),
        ("flags.csv", {"where": "not outlier"}, 6),
        ("flags.csv", {"where": "outlier=='FALSE' & rt>0"}, 6),
        ("ms_filter.csv", {"unit": "ms", "where": "rt<3"}, 6),
        ("version_column.csv", {"unit": "ms"}, 6),
        ("sentinel.csv", {"where": "rt>0"}, 6),
        ("two_trial_columns.csv", {}, 5),
        ("signed_only.csv", {}, 4),
        ("mixed_indent.dat", {}, 6),
    ],
)
def test_each_file_holds_the_same_trials(name, options, count):
    np.testing.assert_allclose(rows(INPUTS / name, **options), SIX[:count])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ms_filter.csv", {"unit": "ms", "where": "rt<3000"}, 'Write "rt<3"'),
        ("ms_filter.csv", {"unit": "ms", "where": "200 < rt < 3e3"}, 'Write "0.2 < rt < 3"'),
        ("sentinel.csv", {"where": "rt>9"}, "keeps none of the 7 rows"),
        ("sentinel.csv", {}, "At line 4|at line 4"),
        ("flags.csv", {"where": "outlier!='True'"}, "that column holds"),
        ("levels.csv", {"where": "level!=1"}, "that column holds"),
        ("levels.csv", {"where": "rt"}, "not true or false"),
        ("version_column.csv", {"unit": "ms", "response": "software_version"}, "'4.0.5' where a number"),
    ],
)
def test_what_cannot_mean_what_it_says_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        jd.read_trials(INPUTS / name, **options)


@pytest.mark.parametrize(("where", "count"), [("rt<9000", 7), ("rt<60", 7), ("response==-1", 3)])
def test_filters_that_were_right_still_hold(where, count):
    assert len(rows(INPUTS / "ms_filter.csv", unit="ms", where=where)) == count


def test_codes_for_no_response():
    assert np.isnan(rows(INPUTS / "missing_999.csv")[:, 0]).sum() == 9
    assert rows({"rt": [999, 500], "response": [1, 0]}, unit="ms")[0, 0] == 0.999
    assert np.isnan(rows({"Stim.RT": [0, 500, 600], "resp": ["", "1", "0"]}, rt="Stim.RT", unit="ms")[0, 0])
    with pytest.raises(ValueError, match="looks like a code"):
        jd.read_trials({"rt": [0.5, 0.6, 0.7, 9999], "response": [1, 0, 1, 1]})
    with pytest.raises(ValueError, match="no column 'response'"):
        jd.read_trials({"rt": [0.5, -1, 0.7]})


def test_a_spreadsheets_total_is_no_trial():
    assert len(rows({"block": [1, 1, "Total"], "rt": [0.5, 0.7, 1.2], "response": [1, 0, None]})) == 2


def test_a_row_that_may_be_a_pause_is_doubted_and_a_plain_timeout_is_not():
    data = {"rt": [0.5, None, 0.7], "response": [1, None, 0], "confidence": [3, None, 2]}
    assert len(rows(data)) == 3
    with pytest.warns(jd.DoubtfulResultWarning, match="At row 1 there is no time"):
        jd.read_trials(data | {"stimulus": ["a", None, "b"]})


@pytest.mark.parametrize("form", ["list", "trials", "lines", "csv"])
def test_jspsychs_screens(form, tmp_path):
    def screen(task, rt, response, kind="html-keyboard-response"):
        return {"rt": rt, "response": response, "task": task, "trial_type": kind, "time_elapsed": 1}

    screens = [{"trial_type": "preload", "time_elapsed": 0}, screen(None, 5_120, "f"), screen(None, 900, " ")]
    for time, choice in [*SIX, [None, None]]:
        screens += [
            screen("fixation", None, None),
            screen("respond", time and 1_000 * time, {1: "j", -1: "f"}.get(choice)),
        ]
    screens.append(screen(None, 20_000, {"Q0": "Fine, thanks"}, "survey-text"))
    texts = {"list": json.dumps(screens, indent=1), "trials": json.dumps({"trials": screens})}
    texts |= {
        "lines": f"{json.dumps(screens[:5])}\n{json.dumps(screens[5:])}",
        "csv": pandas.DataFrame(screens).to_csv(),
    }
    (tmp_path / "data").write_text(texts[form])
    np.testing.assert_allclose(rows(tmp_path / "data", upper="j", unit="ms"), [*SIX, [np.nan, 0]])


@pytest.mark.parametrize(
    ("line", "truth"),
    [
        ("two_fast_guesses.csv --lapse 0.02", {"non_decision": 0.437}),
        ("screens_between.csv --rt key_resp.rt --response key_resp.corr --deadline 2", {"drift": 2.403}),
        ("timeouts.csv --unit ms --upper m --deadline 1.5", {"drift": 0.896, "threshold": 0.906}),
        ("go_nogo.csv --silent lower --upper 1 --deadline 3", {"threshold": 0.670, "non_decision": 0.335}),
    ],
)
def test_the_independent_estimates(cli, line, truth):
    found = json.loads(cli(f"fit {INPUTS / line} --json")[1])
    assert found["converged"] and not found["warnings"]
    assert {name: found["params"][name] for name in truth} == pytest.approx(truth, abs=0.002)


def test_timeouts_without_their_deadline_are_doubted(cli):
    assert "Pass that as the deadline" in cli(f"fit {INPUTS / 'timeouts.csv'} --unit ms --upper m")[2]


def test_the_higher_peak_is_found_and_a_close_rival_is_named():
    data = jd.read_trials(INPUTS / "two_fast_guesses.csv")
    assert jd.fit(make, data, FIRST, lapse=0.02).log_likelihood == pytest.approx(-32.67, abs=0.01)
    # Guesses this rare cost about as much as the early non-decision time that would explain them.
    with pytest.warns(jd.DoubtfulResultWarning) as caught:
        jd.fit(make, data, FIRST, lapse=2e-8)
    assert any("Another peak is only" in str(each.message) for each in caught)


def test_the_users_own_error_is_a_bound_and_is_quoted():
    def picky(p, data):
        if p["threshold"] < 0.7:
            raise ValueError("too low for me")
        return make(p, data)

    data = INPUTS / "two_fast_guesses.csv"
    with pytest.warns(jd.DoubtfulResultWarning) as caught:
        assert jd.fit(picky, data, FIRST, lapse=0.02).params["threshold"] >= 0.7
    assert any("too low for me" in str(each.message) for each in caught)
    # Without lapses, the two guesses drag the whole fit away from the other times.
    with pytest.warns(jd.DoubtfulResultWarning, match="far from the observed"):
        assert len(jd.fit(picky, data, FIRST, bounds={"threshold": (0.7, None)}).warnings) == 1
    with pytest.raises(ValueError, match="too low for me"):
        jd.fit(picky, data, FIRST | {"threshold": 0.5})


def subjects():
    drift = np.resize([0.5, 2.0], 900)
    trials = jd.sample(jd.CoupledDDM(ONE, jd.PerTrial(drift), non_decision=0.3), 0.8)
    table = jd.interop.trial_table(trials).assign(level=np.where(drift > 1, "easy", "hard"))
    return table.assign(subject=np.repeat(["=a", "b", "c"], 300))


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_conditions_for_each_subject_at_the_command_line(cli, suffix):
    table = subjects()
    table.loc[300, "rt"] = np.nan
    table.drop(table.index[600::2]).to_csv("data.csv", index=False)
    status, out, err = cli(f"fit data.csv --by drift=level --each subject --bounds drift=-5:9 --out fits.{suffix}")
    assert status == 0 and "2 of 3 converged" in out and "1 subjects could not be fitted" in err
    saved = jd.tidy(jd.load(f"fits.{suffix}")).set_index("subject")
    assert "there is no time" in saved.loc["b", "doubts"] and np.isnan(saved.loc["c", "drift[hard]"])
    for name, truth in {"drift[hard]": 0.5, "drift[easy]": 2.0, "threshold": 0.8}.items():
        assert abs(saved.loc["=a", name] - truth) < 4 * saved.loc["=a", f"{name}_se"] < 0.8
    assert saved["converged"].tolist() == [True, False, True]


def test_each_subject_is_its_own_fit_and_ctrl_c_keeps_the_first():
    table = subjects()
    fits = jd.fit(make, table, FIRST, each="subject", progress=False)
    assert list(fits) == list(fits.to_dataframe().index) == ["=a", "b", "c"]
    assert fits["b"].params == jd.fit(make, table[300:600], FIRST).params

    def impatient(p, data):
        if data["subject"].iloc[0] == "b":
            raise KeyboardInterrupt
        return make(p, data)

    with pytest.raises(KeyboardInterrupt) as stop:
        jd.fit(impatient, table, FIRST, each="subject")
    assert list(stop.value.result) == ["=a"] and "PARTIAL" in str(stop.value.result)
