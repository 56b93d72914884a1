"""What commit 915acc0 released: its files open, and a program written for it still runs."""

import dataclasses
import json
import pickle
import time
from pathlib import Path

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.released.helpers import ISLAND, ISLAND_OPTIMUM, TABLES

FILES = Path(__file__).with_name("915acc0")
SAVED = json.loads((FILES / "island-result.json").read_text())
NAMES = "BackendError Evaluator InfeasibleError InputError Instance Labels Progress Result"
NAMES += " TuflpError generate read read_tables solve write write_result"
RESULT_FIELDS = "instance fixed_cost service_cost open1 open2 assignment route_costs site_status"
RESULT_FIELDS += " lower_bound stop_reason backend seed iterations evaluations seconds"
RESULT_FIELDS += " seconds_to_best history"
ROUTES = {**TABLES["lanes1"], "level2": ["p"] * 4}


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("island.npz", ISLAND_OPTIMUM), ("dense.npz", 1658), ("legs.txt", 24576.2)],
)
def test_an_instance_opens(name, optimum):
    assert tg.solve(tg.read(FILES / name), exact=True).objective == pytest.approx(optimum, abs=1e-6)


def test_ids_and_positions_are_kept():
    labels, fresh = tg.read(FILES / "island.npz").labels, tg.read(ISLAND).labels
    assert (labels.ids, labels.geographic) == (fresh.ids, True)
    np.testing.assert_equal(labels.positions, fresh.positions)


@pytest.mark.parametrize("ending", ["json", "csv", "xlsx"])
def test_a_result_opens(cli, ending):
    files = FILES / "island.npz", FILES / f"island-result.{ending}"
    assert cli("evaluate --json", *files).json["objective"] == pytest.approx(ISLAND_OPTIMUM)
    again = cli("solve --json --iterations 0 --no-bound", files[0], "--start", files[1]).json
    assert all(again[key] == SAVED[key] for key in ("open1", "open2", "assignment", "users"))


def test_pickles_load(tmp_path):
    saved = pickle.loads((FILES / "objects.pickle").read_bytes())
    result = saved["result"]
    assert result.to_dict()["assignment"] == SAVED["assignment"]
    assert result.history[-1].objective == pytest.approx(ISLAND_OPTIMUM)
    assert tg.solve(result.instance, start=result, iterations=1).objective == result.objective
    tg.write(result.instance, tmp_path / "a.npz")
    for ending in ("json", "csv", "xlsx", "png"):
        tg.write_result(result, tmp_path / f"a.{ending}")
    assert saved["progress"].objective == 4
    assert isinstance(saved["errors"][0], tg.InputError) and len(saved["errors"]) == 4


def test_the_library(tmp_path):
    assert set(NAMES.split()) <= set(tg.__all__) and tg.__version__
    assert issubclass(tg.InputError, ValueError) and issubclass(tg.BackendError, RuntimeError)
    assert issubclass(tg.InfeasibleError, tg.TuflpError)
    legs = tg.generate(family="geometric", users=12, n1=4, n2=3, seed=1)
    labels = tg.Labels(ids=(range(12), "abcd", "pqr"), positions=None, geographic=False)
    shared = {"fixed1": legs.fixed1, "fixed2": legs.fixed2, "labels": labels, "status": legs.status}
    dense = tg.Instance(cost=oracle.all_costs(legs), **shared)
    legs = tg.Instance.from_legs(cost1=legs.cost1, cost2=legs.cost2, demand=legs.demand, **shared)
    assert (legs.m, legs.n1, legs.n2, legs.cost, dense.cost1) == (12, 4, 3, None, None)
    tg.write(instance=dense, path=tmp_path / "a.bin", format="npz")
    assert tg.read(path=tmp_path / "a.bin", memory_limit="9GB").labels.ids == legs.labels.ids

    seen = []
    result = tg.solve(
        instance=legs, time_limit=60, iterations=9, target=0, seed=2, backend="cpu", threads=1,
        start=np.ones(7), exact=True, gap=0, bound=True, open1=[0], open2=["q"], close1=["b"],
        close2=[0], callback=seen.append, method="tabu", neighbourhood="full", batch_size=None,
        walkers=2, device=None, client=None, devices=None, memory_limit=10**10,
        started=time.monotonic(),
    )  # fmt: skip
    oracle.assert_close(result.objective, oracle.optimum(legs, [1, -1, 0, 0, -1, 1, 0]))
    fields = {name: getattr(result, name) for name in RESULT_FIELDS.split()}
    assert tg.Result(**fields).to_dict() == tg.Result(*fields.values()).to_dict()
    assert set(SAVED) <= set(result.to_dict()) and (result.status, result.seed) == ("optimal", 2)
    assert result.gap <= 1e-9
    assert result.history[-1]._fields == ("seconds", "iterations", "objective", "lower_bound")
    named = [field.name for field in dataclasses.fields(seen[-1])]
    assert named[:6] == ["seconds", "iterations", "evaluations", "objective", "lower_bound", "best"]
    assert seen[-1].best().objective == result.objective and seen[-1].gap <= 1e-9
    tg.write_result(result=result, path=tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text()) == result.to_dict()

    evaluator, bits = (
        tg.Evaluator(instance=dense, backend="cpu", threads=1, device=0),
        result.solution,
    )
    oracle.assert_close(evaluator.evaluate(batch=[bits]), [result.objective])
    assert (evaluator.backend, evaluator.scan(solution=bits).shape) == ("cpu", (4, 3))
    assert evaluator.flips(solution=bits).shape == (7,)
    assert evaluator.swaps(solution=bits, level=2).shape == (len(result.open2), 3)


def test_tables_in_the_library():
    options = {"decimal": ".", "encoding": "utf-8", "memory_limit": "9GB"}
    lanes = tg.read_tables(**TABLES, columns={"users.demand": "amount"}, **options)
    assert tg.solve(lanes).objective == 15 + 2 * 2 + 3 * 3
    sites = {name: TABLES[name] for name in ("users", "level1", "level2")}
    assert tg.solve(tg.read_tables(**sites, routes=ROUTES)).objective == 15 + 1 + 2
    island = tg.read_tables(source=ISLAND, rate1=0.6, rate2=0.2, max_lane1=1e4, max_lane2=1e4)
    assert tg.solve(island).objective == pytest.approx(ISLAND_OPTIMUM)


@pytest.mark.parametrize("command", ["solve", "evaluate", "scan", "convert"])
def test_the_table_flags(cli, command):
    for name, columns in {**TABLES, "routes": ROUTES}.items():
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        Path(f"{name}.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    sites = "--users users.csv --level1 level1.csv --level2 level2.csv --memory-limit 9GB"
    lanes = "--lanes1 lanes1.csv --lanes2 lanes2.csv --column users.demand=amount"
    rates = "--rate1 0.6 --rate2 0.2 --max-lane1 9999 --max-lane2 9999"
    Path("all.txt").write_text("111")
    for source, solution, expected in (
        ([*f"{sites} {lanes} --decimal . --encoding utf-8".split()], "all.txt", 28),
        ([*f"{sites} --routes routes.csv".split()], "all.txt", 18),
        ([ISLAND, *rates.split()], FILES / "island-result.json", ISLAND_OPTIMUM),
    ):
        if command == "convert":
            assert cli(command, *source, "out", "--format", "npz").status == 0
            found = tg.solve(tg.read("out")).objective
        else:
            rest = [solution] * (command != "solve")
            found = cli(f"{command} --json", *source, *rest).json["objective"]
        assert found == pytest.approx(expected)


def test_the_commands(cli):
    assert cli("generate geometric 12 4 3 a.bin --seed 1 --format two-level").status == 0
    instance, where = tg.read("a.bin"), "--backend cpu --threads 1 --device 0 --json"
    solved = cli(
        f"solve a.bin {where} --time-limit 60 --iterations 9 --target 0 --gap 0% --exact --seed 2 "
        "--open 1:0 --close 2:0 --method tabu --neighbourhood full --walkers 2 --no-bound "
        "--output a.json --plot a.svg"
    ).json
    assert set(SAVED) - {"users"} <= set(solved) and solved["format_version"] == 1
    oracle.assert_close(solved["objective"], oracle.optimum(instance, [1, 0, 0, 0, -1, 0, 0]))
    base = "--method descent --neighbourhood paired --batch-size 5 --start a.json --iterations 3"
    assert cli(f"solve a.bin --json {base}").json["objective"] <= solved["objective"]
    common = {"format_version", "backend", "objective"}
    assert common | {"totals"} <= set(cli(f"evaluate a.bin a.json {where}").json)
    scanned = cli(f"scan a.bin a.json {where} --top 2 --kind flip --kind pair --site 1:0").json
    assert common <= set(scanned) and (len(scanned["moves"]), len(scanned["closings"])) == (2, 1)
    move_keys = {"kind", "close1", "close2", "open1", "open2", "objective", "change"}
    assert move_keys <= set(scanned["moves"][0]) & set(scanned["closings"][0])
    doctor = cli("doctor --device 0 --json").json
    assert {"versions", "hardware"} <= set(doctor)
    assert {"backend", "state", "detail", "evaluations_per_second"} <= set(doctor["backends"][0])
    assert cli("--version").out.startswith("tuflp-gpu ")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--devices all --backend cpu", 2, "excludes"),
        ("--scheduler 127.0.0.1:port", 2, "is not an address"),
        ("--close 2:0,1,2", 3, "no allowed route"),
        ("--backend cuda --device 999", 1, "error"),
    ],
)
def test_the_exit_statuses(cli, flags, status, message):
    cli("generate dense 3 3 3 a.npz")
    outcome = cli(f"solve a.npz {flags}")
    assert outcome.status == status and message in outcome.err
