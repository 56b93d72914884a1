"""Small made-up tables, in the forms that planners' own files have."""

import json
import shutil
from pathlib import Path

import pytest

from tests.conftest import CASES, needs_cases
from tests.tables.helpers import FORMS

REFUSALS = {"coordinate-benchmark": "format is not known", "side-by-side-lanes": "split them"}
# The forms that get a question, or an assumption, and the answer that is right.
ASKING = {
    "cost-per-load-over-load-size": "--column lanes2.cost=+cost_per_truck/pallets_per_truck",
    "each-pair-once": "--column lanes1.both_ways=yes",
    "places-with-type-column": (
        "--sheet users=locations.csv --sheet level1=locations.csv "
        "--where users.type=customer --where level1.type=depot"
    ),
    "triangular-distance-chart": "--column lanes1.both_ways=yes",
    "same-header-in-two-tables": (
        "--column level1.fixed_cost=depot_rent.csv:Large "
        "--column level1.capacity=depot_room.csv:Large"
    ),
}
ASSUMING = {"whole-cost-under-a-plain-header": "--column lanes1.total=+transport_cost"}


def right_answer(name, case, outcome):
    """Its flags, if the form may need any and they are on offer."""
    if name in ASKING:
        assert case["may_ask"] and outcome.status == 2
        (doubt,) = json.loads(outcome.out)["questions"]
    elif name in ASSUMING:
        assert case["may_assume"]
        (doubt,) = outcome.json["assumptions"]
    else:
        return []
    flags = (ASKING | ASSUMING)[name].split()
    assert flags in [answer["args"] for answer in doubt["answers"]]
    return flags


@pytest.mark.parametrize("folder", FORMS, ids=lambda folder: folder.name)
def test_a_form_gives_its_value_or_its_refusal_and_so_does_its_mapping(
    cli, monkeypatch, tmp_path, folder
):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "here"))
    case = json.loads(Path("case.json").read_text())
    arguments, outcome = case["args"], cli("solve --json", *case["args"])
    if flags := right_answer(folder.name, case, outcome):
        outcome = cli("solve --json", *(arguments := arguments + flags))
    assert case.get("stderr_has", REFUSALS.get(folder.name, "")) in outcome.err
    if "must_name" in case:
        said = json.loads(outcome.out)["questions" if outcome.status else "assumptions"]
        assert any(f"'{case['must_name']}" in doubt["text"] for doubt in said)
        return
    if case["objective"] is None:
        assert outcome.status == 2 and "objective" not in outcome.out
        return
    assert outcome.json["objective"] == pytest.approx(case["objective"], rel=1e-9)
    if "--baseline" in arguments:
        assert outcome.json["baseline"]["objective"] >= outcome.json["objective"]
        return
    assert cli("inspect --output network.toml", *arguments).status == 0
    monkeypatch.chdir(tmp_path)
    Path("here").rename("moved")
    kept = "--capacities split" * ("--capacities" in arguments)
    saved = cli(f"solve --json moved/network.toml {kept}").json
    assert (saved["objective"], saved["assumptions"]) == (outcome.json["objective"], [])


@needs_cases
def test_every_form_is_here():
    theirs = {path.name for name in ("forms", "more-forms") for path in (CASES / name).iterdir()}
    assert theirs <= {path.name for path in FORMS}
