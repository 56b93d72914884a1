"""What commit 14e5cf8 added to the release before it: its files, names, flags and JSON keys."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import tuflp_gpu as tg

FILES = Path(__file__).with_name("14e5cf8")
NETWORK, PLAN = FILES / "network.toml", 10086.037694
SAVED = json.loads((FILES / "plan.json").read_text())
KEPT = "--capacities split --unserved 45"
OPTIMA = {"points": 2214, "lanes": 2502}

TABLE_FLAGS = (
    "memory-limit users level1 level2 lanes1 lanes2 routes column sheet fixed1 rate1 max-lane1 "
    "fixed2 rate2 max-lane2 round decimal encoding sites1 sites2"
)
SOLVE_FLAGS = (
    f"{TABLE_FLAGS} json output plot time-limit iterations target gap exact capacities unserved "
    "open close start seed method neighbourhood batch-size walkers no-bound backend threads device "
    "devices scheduler baseline bands miles"
)
FLAGS = {
    "solve": SOLVE_FLAGS,
    "sweep": SOLVE_FLAGS,
    "evaluate": f"{TABLE_FLAGS} capacities unserved json backend threads device",
    "scan": f"{TABLE_FLAGS} top kind site json backend threads device",
    "convert": f"{TABLE_FLAGS} format",
    "inspect": f"{TABLE_FLAGS} output json",
    "generate": "seed format",
    "doctor": "device json",
}
# In their order, which matters to those that may be given by position.
PARAMETERS = {
    "Distances": "users sites rate geographic longest rounding",
    "Labels": (
        "ids positions geographic names capacities unit_costs distances demand warnings existing "
        "distance_unit"
    ),
    "Result": (
        "instance fixed_cost service_cost open1 open2 assignment route_costs site_status "
        "lower_bound stop_reason backend seed iterations evaluations seconds seconds_to_best "
        "history shipments keeps_capacities unserved_cost"
    ),
    "write_result": "result path baseline bands miles",
}


def check_plan(answer):
    assert set(SAVED) <= set(answer)
    for key in ("open1", "open2", "assignment", "users", "flows", "shipments", "unserved"):
        assert answer[key] == SAVED[key]
    for key in ("objective", "cost_parts", "share_served", "mean_distance"):
        assert answer[key] == pytest.approx(SAVED[key])
    assert (answer["sites"], answer["service"]) == (SAVED["sites"], SAVED["service"])


@pytest.mark.parametrize("name", OPTIMA)
def test_an_instance_opens_whole(tmp_path, name):
    instance = tg.read(path := FILES / f"{name}.npz")
    assert tg.solve(instance, exact=True).objective == OPTIMA[name]
    tg.write(instance, tmp_path / "again.npz")
    np.testing.assert_equal(dict(np.load(tmp_path / "again.npz")), dict(np.load(path)))


@pytest.mark.parametrize(
    ("flags", "optimum"), [("", 10325.072168), ("--capacities single", 11494.952903)]
)
def test_the_mapping_opens(cli, flags, optimum):
    assert cli(f"solve --json --exact {flags}", NETWORK).json["objective"] == pytest.approx(optimum)


@pytest.mark.parametrize("ending", ["json", "csv", "xlsx"])
def test_a_plan_opens_as_a_baseline(cli, ending):
    answer = cli(
        f"solve --json --exact {KEPT}", NETWORK, "--baseline", FILES / f"plan.{ending}"
    ).json
    check_plan(answer)
    assert answer["baseline"]["objective"] == pytest.approx(PLAN)
    keys = (
        "saving saving_parts users_moved opened1 closed1 opened2 closed2 unserved_users overloaded"
    )
    assert set(keys.split()) <= set(answer["baseline"])


def test_a_pickle_loads(tmp_path):
    saved = pickle.loads((FILES / "objects.pickle").read_bytes())
    for name, optimum in OPTIMA.items():
        assert tg.solve(saved[name].instance, start=saved[name]).objective == optimum
    check_plan(saved["plan"].to_dict())
    tg.write_result(
        saved["plan"], tmp_path / "a.xlsx", baseline=saved["plan"], bands=[50], miles=True
    )
    assert tg.Instance.from_legs([0], [0], saved["distances"], [[0]]).cost1.tolist() == [[10]]


def test_a_pickled_benchmark_keeps_its_capacities():
    """Two sites of 5 for demands of 3, 4 and 2. Alone, the first would cost 22."""
    saved = pickle.loads((FILES / "objects.pickle").read_bytes())
    assert "within_capacities" not in (free := tg.solve(saved["stated"]).to_dict())
    assert free["objective"] == 22
    assert tg.solve(saved["stated"], capacities="split", exact=True).objective == 28
    sites = saved["kept"].to_dict()["sites"]
    assert [(site["load"], site["capacity"]) for site in sites] == [(5, 5), (4, 5)]


@pytest.mark.parametrize("name", PARAMETERS)
def test_the_parameters(name):
    released = PARAMETERS[name].split()
    assert list(inspect.signature(getattr(tg, name)).parameters)[: len(released)] == released


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(cli, command):
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= set(
        cli(f"{command} --help").out.split()
    )


def test_inspect_and_its_questions(cli):
    found = cli("inspect --json", NETWORK).json
    assert {"format_version", "tables", "unused", "totals", "warnings"} <= set(found)
    assert {"role", "source", "rows", "matrix", "fields", "left_out"} <= set(found["tables"][0])
    Path("users.csv").write_text("id,kg,m3,lat,lon\nu,1,2,50,8\n")
    outcome = cli("solve --json --users users.csv --level1", FILES / "tables" / "plants.csv")
    (question,) = json.loads(outcome.out)["questions"]
    assert (
        outcome.status == 2
        and question["text"]
        and {*question["answers"][0]} == {"meaning", "args"}
    )
