"""What commit 5d4dbf8 added to the release before it: its files, names, flags and JSON keys."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import tuflp_gpu as tg

FILES = Path(__file__).with_name("5d4dbf8")
NETWORK, OPTIMUM, PLAN = FILES / "network.toml", 4474.27, 4618.81
SAVED = json.loads((FILES / "plan.json").read_text())

# In their order, which matters to those that may be given by position.
PARAMETERS = {
    tg.Evaluator: "instance backend threads device",
    tg.Evaluator.best_moves: "self batch top kinds constrained",
    tg.Evaluator.descend: "self batch",
    tg.Evaluator.assign: "self batch",
    tg.Evaluator.violations: "self batch",
    tg.Labels: (
        "ids positions geographic names capacities unit_costs distances demand warnings existing "
        "distance_unit assumptions"
    ),
    tg.read_tables: (
        "source users level1 level2 lanes1 lanes2 routes columns rate1 rate2 max_lane1 max_lane2 "
        "decimal encoding memory_limit sheets fixed1 fixed2 where"
    ),
    tg.solve: (
        "instance time_limit iterations target seed backend threads start exact gap bound open1 "
        "open2 close1 close2 callback method neighbourhood batch_size walkers device client "
        "devices memory_limit started sites1 sites2 capacities unserved"
    ),
}
FLAGS = {
    **dict.fromkeys(("solve", "sweep", "evaluate", "scan", "convert"), "where"),
    "inspect": "where capacities",
}


@pytest.mark.parametrize("name", ["network.toml", "network.npz"])
def test_the_network_opens(cli, name):
    assert cli("solve --json --exact", FILES / name).json["objective"] == pytest.approx(OPTIMUM)


def test_the_instance_opens_whole(tmp_path):
    tg.write(tg.read(path := FILES / "network.npz"), tmp_path / "again.npz")
    np.testing.assert_equal(dict(np.load(tmp_path / "again.npz")), dict(np.load(path)))


@pytest.mark.parametrize("ending", ["json", "csv", "xlsx"])
def test_a_plan_opens_as_a_baseline(cli, ending):
    baseline = ("--baseline", FILES / f"plan.{ending}")
    answer = cli("solve --json --exact --capacities single", NETWORK, *baseline).json
    assert set(SAVED) <= set(answer)
    assert answer["objective"] == pytest.approx(PLAN) == answer["baseline"]["objective"]
    for key in ("open1", "open2", "assignment", "users"):
        assert answer[key] == SAVED[key]


def test_a_pickle_loads():
    saved = pickle.loads((FILES / "objects.pickle").read_bytes())
    evaluator, result = saved["evaluator"], saved["result"]
    assert evaluator.evaluate([result.solution])[0] == pytest.approx(24585) == result.objective
    assert evaluator.descend([result.solution])[1][0] == pytest.approx(24585)
    assert result.to_dict()["status"] == "optimal" and result.without_solution


@pytest.mark.parametrize("function", PARAMETERS, ids=lambda function: function.__qualname__)
def test_the_parameters(function):
    released = PARAMETERS[function].split()
    assert list(inspect.signature(function).parameters)[: len(released)] == released


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(cli, command):
    offered = set(cli(f"{command} --help").out.split())
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= offered
