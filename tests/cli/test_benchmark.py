"""``benchmark``, and what a result says of its making."""

import csv
import hashlib
import json
import os
import pickle
from pathlib import Path

import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.cli.helpers import TIGHT, save
from tuflp_gpu.cli import benchmark
from tuflp_gpu.formats.known_values import KnownValues
from tuflp_gpu.model import provenance


@pytest.fixture
def optima(cli):
    instances = {
        f"{name}.npz": tg.generate("dense", 25, 7, 3, seed=k) for k, name in enumerate("ab")
    }
    for name, instance in instances.items():
        tg.write(instance, name)
    return [oracle.highs_optimum(instance) for instance in instances.values()]


def test_rows_are_those_of_the_single_solves(cli):
    tg.write(instance := tg.generate("dense", 60, 30, 8), "a.npz")
    flags = {"iterations": 2, "bound": False, "walkers": 1}
    costs = [tg.solve(instance, seed=seed, **flags).objective for seed in range(3, 7)]
    line = "benchmark a.npz --seed 3 --seeds 4 --iterations 2 --no-bound --walkers 1 --json"
    (row,) = cli(line).json["rows"]
    assert len(set(costs)) > 1 and [own["objective"] for own in row["runs"]] == costs
    assert (row["best"], row["worst"], row["hits"]) == (
        min(costs),
        max(costs),
        costs.count(min(costs)),
    )
    assert row["mean"] == pytest.approx(sum(costs) / 4) and row["gap"] is None


def test_hits_are_of_the_known_value_to_its_decimals(cli, optima):
    Path("known.csv").write_text(f"instance,value\na,{optima[0]:.1f}\nold/b.npz,{optima[1] / 2}\n")
    rows = cli("benchmark a.npz b.npz --seeds 2 --exact --known known.csv --json").json["rows"]
    assert [row["hits"] for row in rows] == [2, 0]
    assert [row["best"] for row in rows] == pytest.approx(optima)
    assert rows[1]["deviation"] == pytest.approx(1) and rows[1]["gap"] <= 1e-9


def test_a_bad_file_gets_a_row_and_the_others_go_on(cli, optima):
    Path("=bad_1&.txt").write_text("3 4 five")
    outputs = "--output t.csv --output t.json --output t.tex"
    outcome = cli(f"benchmark a.npz =bad_1&.txt gone.txt b.npz --seeds 1 {outputs}")
    assert outcome.status == 2 and outcome.out.count("failed") == 2 and "seed 0" in outcome.err
    rows = json.loads(Path("t.json").read_text())["rows"]
    assert [row["best"] for row in rows] == pytest.approx([optima[0], None, None, optima[1]])
    with Path("t.csv").open() as file:
        listed = list(csv.DictReader(file))
    assert listed[1]["instance"] == "'=bad_1&.txt" and "gone.txt" in listed[2]["error"]
    assert float(listed[3]["best"]) == pytest.approx(optima[1])
    assert r"=bad\_1\&.txt & failed" in Path("t.tex").read_text()


def test_ctrl_c_keeps_the_finished_rows(cli, optima, monkeypatch):
    def solve(instance, **keywords):
        calls.append(instance)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return tg.solve(instance, **keywords)

    calls = []
    monkeypatch.setattr(benchmark, "solve", solve)
    outcome = cli("benchmark a.npz b.npz --seeds 2 --json --output t.json")
    saved = json.loads(Path("t.json").read_text())
    assert outcome.status == 130 and saved == json.loads(outcome.out) and not saved["complete"]
    assert [row["best"] for row in saved["rows"]] == pytest.approx(optima[:1])


@pytest.mark.parametrize("flags", ["--seeds 0", "--output a.npz", "--known gone.csv", "--gap -1"])
def test_bad_flags_are_refused_once(cli, optima, flags):
    outcome = cli(f"benchmark a.npz b.npz {flags}")
    assert (outcome.status, outcome.out, outcome.err.count("error")) == (2, "", 1)


@pytest.mark.parametrize(
    "text",
    [
        "E10.1,12.5\nE10.2,7",
        "\ufeffOptima\r\n\r\nname;cost\r\nE10.1;12,5\r\nE10.2;7\r\n",
        "kind\tcase\tobjective\nopen\tset/E10.1.txt\t12.50\nopen\tE10.2\t7",
    ],
)
def test_known_values_however_they_are_saved(tmp_path, text):
    (path := tmp_path / "known.csv").write_bytes(text.encode())
    known = KnownValues(path)
    assert known.of(Path("set/E10.1")).value == 12.5 and known.of(Path("E10.3")) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;1,234", "line 1: found '1,234'"),
        ("a,1\na,2", "different"),
        ("a,1,234.5", "two columns"),
        ("instance,value\na,932,615.75", "found '932,615.75'"),
        ("instance,best,bks\na,2,1", "two columns"),
    ],
)
def test_doubtful_known_values_are_refused(tmp_path, text, cause):
    (path := tmp_path / "known.csv").write_text(text)
    with pytest.raises(tg.InputError, match=cause):
        KnownValues(path).of(Path("a.txt"))


def test_a_value_goes_to_no_other_instance(tmp_path):
    (path := tmp_path / "known.csv").write_text("small/a,1\nlarge/a,2\np.dense.npz,3\nsmall/b,4")
    known = KnownValues(path)
    assert known.of(Path("large/a.npz")).value == 2
    assert known.of(Path("large/b.npz")) is known.of(Path("p.sparse.npz")) is None


def test_the_parameters_are_read_once_so_a_pipe_will_do(cli, optima):
    reading, writing = os.pipe()
    os.write(writing, b'search = "annealing"')
    os.close(writing)
    rows = cli(f"benchmark a.npz b.npz --seeds 1 --json --parameters /dev/fd/{reading}").json[
        "rows"
    ]
    os.close(reading)
    assert [row["run"]["search"] for row in rows] == ["annealing"] * 2


def test_it_takes_capacities(cli):
    save(TIGHT)
    assert cli("benchmark net --seeds 1 --capacities split --json").json["rows"][0]["best"] == 360


def listed(*paths):
    return {Path(own).name: hashlib.sha256(Path(own).read_bytes()).hexdigest() for own in paths}


def inputs(run):
    return {own["name"]: own["sha256"] for own in run["inputs"]}


@pytest.mark.parametrize("flags", ["", "--capacities split", "--unserved 2.5"])
def test_a_result_names_its_tables_and_settings_and_its_trace_ends_on_the_answer(cli, flags):
    save(TIGHT)
    Path("p.toml").write_text("elite_size = 4")
    found = cli(f"solve net --json --parameters p.toml --close d3 --fixed1 90 {flags}").json
    run, last = found["run"], found["trace"][-1]
    assert inputs(run) == listed(*Path("net").iterdir(), "p.toml")
    assert run["version"] == tg.__version__ and run["reading"]["fixed1"] == 90
    assert run["settings"]["close1"] == ["d3"] and run["settings"]["parameters"]["elite_size"] == 4
    assert (last["objective"], last["lower_bound"]) == (found["objective"], found["lower_bound"])


def test_other_outputs_and_sweeps_name_the_data_too(cli, optima):
    import openpyxl

    (digest,) = listed("a.npz").values()
    cli("solve a.npz --output p.xlsx --output p.html")
    assert digest in Path("p.html").read_text()
    assert digest in str(list(openpyxl.load_workbook("p.xlsx")["Summary"].values))
    rows = json.loads(cli("sweep a.npz --sites1 6:8 --json").out)["rows"]
    assert [row["run"]["settings"]["sites1"] for row in rows] == [6, 7, 8]


def test_a_large_file_that_has_changed_gets_no_hash(cli, optima, monkeypatch):
    monkeypatch.setattr(provenance, "_HASHED_AT_ONCE", 0)
    first, second = (tg.solve(tg.read(name)) for name in ("a.npz", "b.npz"))
    Path("b.npz").write_text("other")
    assert inputs(pickle.loads(pickle.dumps(first)).run) == listed("a.npz")
    assert inputs(second.run) == {"b.npz": None}
