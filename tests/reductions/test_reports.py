"""Every output has the products and the direct lanes, shows no dummy site, and reads back."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.reductions.networks import optimum, random_network, total
from tuflp_gpu.solving.capacities.given import Router

NET = random_network(7)
POSITIONS = tuple(np.random.default_rng(size).random((size, 2)) for size in (5, 3, 3))
RULES = {"capacities": "split", "unserved": 15}
FLAGS = "--capacities split --unserved 15"


@pytest.fixture
def saved(cli):
    tg.write(NET.instance(positions=POSITIONS), "net.npz")


def status_of(bits):
    return np.where(bits, 1, -1)


def bits_of(content):
    return np.isin([*NET.ids[1], *NET.ids[2]], [*content["open1"], *content["open2"]])


def test_all_outputs_agree_and_read_back(cli, saved):
    files = ("plan.json", "plan.csv", "plan.xlsx")
    outputs = " ".join(f"--output {name}" for name in (*files, "plan.geojson", "plan.html"))
    outcome = cli(f"solve net.npz --exact {FLAGS} {outputs} --plot plan.svg")
    content = json.loads(Path("plan.json").read_text())
    assert content["objective"] == pytest.approx(optimum(NET, **RULES))
    direct = sum(row["amount"] for row in content["shipments"] if row["level1"] is None)
    assert direct > 0 and content["cost_parts"]["direct"] > 0 and content["unserved"][0]["product"]
    assert sum(site.get("direct_load", 0) for site in content["sites"]) == pytest.approx(direct)
    assert all(site["users"] <= 5 for site in content["sites"])

    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    book = pytest.importorskip("openpyxl").load_workbook("plan.xlsx")
    for totals, cells in zip(content["products"], list(book["Products"].values)[1:], strict=True):
        own = [row for row in rows if row["product"] == totals["product"]]
        assert sum(float(row["cost"]) for row in own) == pytest.approx(totals["cost"]) == cells[-1]
    assert [row[1] for row in book["Sites"].values][1:] == [*NET.ids[1], *NET.ids[2]]

    features = [
        own["properties"] for own in json.loads(Path("plan.geojson").read_text())["features"]
    ]
    assert sum(own["amount"] for own in features if own.get("leg") == "direct") == pytest.approx(
        direct
    )
    assert sum(own["kind"] == "site" for own in features) == 6
    page = Path("plan.html").read_text()
    assert 'data-name="products"' in page and 'data-name="direct"' in page
    assert (
        "chilled" in outcome.out
        and "of 3" in outcome.out
        and "chilled" in Path("plan.svg").read_text()
    )

    for name in files:
        again = cli(f"solve net.npz --json {FLAGS} --baseline {name} --start {name}").json
        assert again["baseline"]["saving"] == pytest.approx(0, abs=1e-6), name


def test_a_list_of_routes_without_products_holds_for_all_of_a_customers(cli, saved):
    lines = [f"{customer},{'D0' * (k % 2)},P0" for k, customer in enumerate(NET.ids[0])]
    Path("today.csv").write_text("\n".join(["customer,depot,plant", *lines]))
    through_depot = NET.outbound[:, :, 0] + (NET.handling[:, 0] + NET.inbound[:, 0, 0])[:, None]
    units = np.where(np.arange(5) % 2, through_depot, NET.direct[:, :, 0]) + NET.handling[:, [3]]
    expected = NET.fixed[[0, 3]].sum() + (units.T * NET.demand).sum()
    assert (
        cli("solve net.npz --json --baseline today.csv").json["baseline"]["objective"] == expected
    )


def test_a_baseline_of_depots_alone_gets_the_best_plants(cli, saved):
    Path("today.csv").write_text("depot\nD1\n")
    found = cli("solve net.npz --json --baseline today.csv").json["baseline"]["objective"]
    assert found == pytest.approx(optimum(NET, status=np.array([-1, 1, -1, 0, 0, 0])))


@pytest.mark.parametrize("flags", ["", FLAGS])
def test_scan_and_evaluate(cli, saved, flags):
    content = cli(f"solve net.npz --exact --json --output plan.json {flags}").json
    assert "made with" not in cli(f"evaluate net.npz plan.json {flags}").err
    bits, sites = bits_of(content), [*NET.ids[1], *NET.ids[2]]
    scanned = cli(f"scan net.npz plan.json --json --top 4 {flags}").json
    assert (
        scanned["objective"] == pytest.approx(content["objective"]) and len(scanned["moves"]) == 4
    )
    for move in scanned["moves"] + scanned["closings"]:
        changed = [site for key in ("open1", "open2", "close1", "close2") for site in move[key]]
        moved = oracle.flipped(bits, *map(sites.index, changed))
        expected = optimum(NET, status=status_of(moved), **RULES) if flags else total(NET, moved)
        assert (move["objective"] or np.inf) == pytest.approx(expected)


def test_single_sourcing_is_explained_and_messages_name_the_product(cli, saved):
    assert (
        "for each customer and product"
        in cli("solve net.npz --capacities single --unserved 15").out
    )
    outcome = cli("solve net.npz --close P0,P1,P2")
    assert outcome.status == 3 and "'C0 (dry)'" in outcome.err


@pytest.mark.parametrize("name", ["net.txt", "net.mps"])
def test_a_format_without_direct_lanes_is_refused(cli, saved, name):
    assert "no direct lanes" in cli(f"convert net.npz {name}").err and not Path(name).exists()


def test_the_existing_sites_are_routed_by_the_solve_and_in_older_pickles(monkeypatch):
    existing = np.array([1, 1, 0, 1, 0, 1], dtype=bool)
    result = tg.solve(NET.instance(existing=existing), **RULES)
    expected = optimum(NET, status=status_of(existing), **RULES)
    router = Router()
    router._mode = "split"
    older = pickle.loads(pickle.dumps(result))
    vars(older).update(_router=router, _existing_routes=None, _capacities=None)
    migrated = pickle.loads(pickle.dumps(older))
    monkeypatch.setattr("tuflp_gpu.solving.capacities.given.solve", None)
    for own in (result, migrated):
        assert own.to_dict()["baseline"]["objective"] == pytest.approx(expected)
