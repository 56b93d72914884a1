"""What commit dee6482 added to the release before it: its files, names, flags and JSON keys."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.released.helpers import ISLAND, TABLES

FILES, OPTIMUM = Path(__file__).with_name("dee6482"), 2911.1
SAVED = json.loads((FILES / "shops-result.json").read_text())
LABEL_FIELDS = "ids positions geographic names capacities unit_costs distances demand warnings"


def check_shops(result):
    answer = result.to_dict()
    assert set(SAVED) <= set(answer) and result.instance.sites1 == (2, 3)
    for key in ("open1", "open2", "assignment", "users", "user_names", "distances", "flows"):
        assert answer[key] == SAVED[key]
    for key in ("objective", "cost_parts", "mean_distance", "longest_distance"):
        assert answer[key] == pytest.approx(SAVED[key])
    for site, saved in zip(answer["sites"], SAVED["sites"], strict=True):
        assert saved.items() <= site.items()
    assert answer["within_capacities"] is False and "D2 (Fernhill)" in answer["warnings"][0]


def test_the_instance_opens_whole(tmp_path):
    check_shops(tg.solve(instance := tg.read(FILES / "shops.npz"), exact=True))
    tg.write(instance, tmp_path / "again.npz")
    np.testing.assert_equal(
        *(dict(np.load(path)) for path in (tmp_path / "again.npz", FILES / "shops.npz"))
    )


@pytest.mark.parametrize("ending", ["json", "csv", "xlsx"])
def test_a_result_opens(cli, ending):
    files = FILES / "shops.npz", FILES / f"shops-result.{ending}"
    assert cli("evaluate --json", *files).json["objective"] == pytest.approx(OPTIMUM)
    again = cli("solve --json --iterations 0 --no-bound", files[0], "--start", files[1]).json
    assert again["assignment"] == SAVED["assignment"]


def test_a_pickle_loads():
    check_shops(result := pickle.loads((FILES / "objects.pickle").read_bytes())["result"])
    assert result.instance.cost1.shape == result.instance.labels.distances.shape == (12, 5)
    check_shops(tg.solve(result.instance, start=result, iterations=1))


def test_the_library():
    shops = tg.read(FILES / "shops.npz")
    fields = {name: getattr(shops.labels, name) for name in LABEL_FIELDS.split()}
    assert tg.Labels(*fields.values()).distances is fields["distances"]
    assert tg.Labels(shops.labels.ids).distances is None
    arrays = (shops.fixed1, shops.fixed2, shops.cost1, shops.cost2, shops.demand)
    again = tg.Instance.from_legs(*arrays, labels=tg.Labels(**fields), sites1=(2, 3), sites2=None)
    check_shops(tg.solve(again, sites1=(2, 3), sites2=1))
    dense = tg.Instance(*arrays[:2], oracle.all_costs(shops), sites1=2, sites2=(None, 1))
    assert (dense.sites1, dense.sites2, dense.levels, dense.named_levels) == (
        (2, 2), (None, 1), (1, 2), (1, 2),
    )  # fmt: skip
    rows = tg.sweep(instance=dense, sites1=range(1, 3), sites2=1, exact=True)
    assert [(row.status, len(row.open1)) for row in rows] == [("infeasible", 0), ("optimal", 2)]
    evaluator, batch = tg.Evaluator(shops), [rows[1].solution] * 2
    totals, sites = evaluator.best_moves(batch=batch, top=3, kinds=("flip", "swap", "pair"))
    assert (totals.shape, sites.shape) == ((2, 3), (2, 3, 2))
    assert (evaluator.scan(batch).shape, evaluator.flips(batch).shape) == ((2, 5, 2), (2, 7))


def test_tables_in_the_library():
    free = {**TABLES, "level1": {"id": ["a", "b"]}, "level2": {"id": ["p"]}}
    instance = tg.read_tables(**free, columns={"users.demand": "amount*2"}, fixed1=5, fixed2=6)
    assert tg.solve(instance).objective == 16 + 4 * 2 + 6 * 3
    assert tg.read_tables(ISLAND, sheets={"level2": ""}).levels == (1,)


def test_the_commands(cli):
    shops, saved = FILES / "shops.npz", FILES / "shops-result.json"
    swept = cli("sweep --json --sites1 2:3 --sites2 :2 --output a.csv --plot a.png", shops).json
    assert {"format_version", "level", "cheapest", "objective", "complete", "rows"} <= set(swept)
    changes = {"count", "cheapest", "saving", "came1", "went1", "came2", "went2"}
    assert changes <= set(swept["rows"][0]) and swept["objective"] == pytest.approx(OPTIMUM)
    assert cli("evaluate --json --sites1 4", shops, saved).json["breaks_limit"] == [True]
    Path("two.txt").write_text("0100101\n1111111\n")
    scanned = cli("scan --json --sites2 1", shops, "two.txt").json["solutions"]
    assert [each["breaks_limit"] for each in scanned] == [False, True]
    assert cli("convert --sites1 3", shops, "b.npz").status == 0 and tg.read("b.npz").sites1 == (
        3,
        3,
    )
    flags = (
        "--sheet level1=depots --column level1.fixed_cost= --column level2.fixed_cost= --fixed1 7"
    )
    assert (
        cli(f"solve --json {flags} --fixed2 9 --sites1 2 --sites2 1", ISLAND).json["fixed_cost"]
        == 23
    )
