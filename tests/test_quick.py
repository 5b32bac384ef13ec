"""`scripts/test --quick` runs the tests that quick.txt lists."""

from tests.truth import ROOT

LISTED = [line.partition("::")[::2] for line in (ROOT / "tests/quick.txt").read_text().splitlines()]


def test_the_quick_tier_touches_every_folder_and_names_only_tests_that_exist():
    folders = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert folders <= {path.split("/")[1] for path, _ in LISTED}
    for path, name in LISTED:
        assert f"def {name.partition('[')[0]}(" in (ROOT / path).read_text() if name else (ROOT / path).exists()
