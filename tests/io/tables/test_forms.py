"""Small made-up tables, in the forms that planners' own files have."""

import json
from pathlib import Path

import pytest

FORMS = sorted(path.parent for path in Path(__file__).parent.glob("forms/*/case.json"))
REFUSALS = {"coordinate-benchmark": "format is not known", "side-by-side-lanes": "split them"}


@pytest.mark.parametrize("folder", FORMS, ids=lambda folder: folder.name)
def test_a_form_gives_its_value_or_its_refusal(cli, monkeypatch, folder):
    monkeypatch.chdir(folder)
    case = json.loads(Path("case.json").read_text())
    outcome = cli("solve --json", *case["args"])
    assert case.get("stderr_has", REFUSALS.get(folder.name, "")) in outcome.err
    if case["objective"] is None:
        assert (outcome.status, outcome.out) == (2, "")
    else:
        assert outcome.json["objective"] == pytest.approx(case["objective"], rel=1e-9)
