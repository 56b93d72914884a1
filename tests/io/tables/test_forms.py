"""Small made-up tables, in the forms that planners' own files have."""

import json
import shutil
from pathlib import Path

import pytest

FORMS = sorted(path.parent for path in Path(__file__).parent.glob("forms/*/case.json"))
REFUSALS = {"coordinate-benchmark": "format is not known", "side-by-side-lanes": "split them"}
# The forms that leave a doubt, and the answer that is right.
ASKING = {"cost-per-load-over-load-size": "lanes2.cost=+cost_per_truck/pallets_per_truck"}


@pytest.mark.parametrize("folder", FORMS, ids=lambda folder: folder.name)
def test_a_form_gives_its_value_or_its_refusal_and_so_does_its_mapping(
    cli, monkeypatch, tmp_path, folder
):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "here"))
    case = json.loads(Path("case.json").read_text())
    arguments, outcome = case["args"], cli("solve --json", *case["args"])
    if folder.name in ASKING:
        (question,) = json.loads(outcome.out)["questions"]
        answer = ["--column", ASKING[folder.name]]
        assert answer in [own["args"] for own in question["answers"]]
        outcome = cli("solve --json", *(arguments := arguments + answer))
    assert case.get("stderr_has", REFUSALS.get(folder.name, "")) in outcome.err
    if case["objective"] is None:
        assert outcome.status == 2 and "objective" not in outcome.out
        return
    assert outcome.json["objective"] == pytest.approx(case["objective"], rel=1e-9)
    if "--baseline" in arguments:
        assert outcome.json["baseline"]["objective"] >= outcome.json["objective"]
    elif not arguments[0].endswith(".tsp"):
        assert cli("inspect --output network.toml", *arguments).status == 0
        monkeypatch.chdir(tmp_path)
        Path("here").rename("moved")
        assert cli("solve --json moved/network.toml").json["objective"] == outcome.json["objective"]
