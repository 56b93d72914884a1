"""Random networks in random forms give the true optimum, or a question with an answer that does."""

import itertools
import json
import random

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.cli.helpers import save
from tests.conftest import slow
from tests.tables.helpers import text


class Network:
    def __init__(self, seed):
        self.pick, numbers = random.Random(seed).choice, np.random.default_rng(seed)
        pick, sizes = self.pick, numbers.integers((5, 3, 2), (9, 6, 5))
        self.two, numbered = pick([False, True]), pick([False, True])
        self.kinds = [
            pick(own) for own in (["customer", "store"], ["depot", "hub"], ["plant", "factory"])
        ]
        self.ids = [
            [k + 1 if numbered else f"{'UDP'[end]}{k}x" for k in range(size)]
            for end, size in enumerate(sizes)
        ]
        self.demand = 4 * np.round(
            np.geomspace(2, 300, sizes[0]) * numbers.uniform(0.8, 1.2, sizes[0])
        ).astype(int)
        self.fixed = [1000 * numbers.integers(1, 5, size) for size in sizes[1:]]
        self.costs = [numbers.integers(3, 12, sizes[k : k + 2]).astype(float) for k in (0, 1)]
        self.costs[0][1, 0] = pick([np.inf, 4])
        self.active, self.numbers, self.files = np.arange(sizes[1]) != pick([1, -1]), numbers, {}
        self._write_users()
        for level in range(1, 2 + self.two):
            self._write_sites(level)
            self._write_lanes(level)
        self._write_stray()

    def optimum(self):
        second = (self.fixed[1], self.costs[1]) if self.two else ([0], 0 * self.costs[1][:, :1])
        fixed1 = np.where(self.active, self.fixed[0], np.inf)
        return oracle.optimum(
            tg.Instance.from_legs(fixed1, second[0], self.costs[0], second[1], self.demand)
        )

    def _name(self, end):
        return self.kinds[end].replace("y", "ie") + "s"

    def _id(self, end):
        return self.pick(["id", self.kinds[end], f"{self.kinds[end]}_id"])

    def _write_users(self):
        ids, demand, kind = self.ids[0], self.demand, self.kinds[0]
        form = self.pick(["column", "unnamed", "weight", "table", "quarters", "rows", "products"])
        self.per = "kg" if form == "weight" else "unit"
        own = {
            "column": {self.pick(["demand", "Annual demand", "qty"]): demand},
            "unnamed": {"pallets": demand},
            "weight": {"volume_m3": demand[::-1], "weight_kg": demand},
        }.get(form, {})
        self.files[self._name(0)] = text([self._id(0), *own], ids, *own.values())
        if form == "table":
            self.files[self.pick(["demand", "orders"])] = text(
                [kind, self.pick(["qty", "units"])], ids, demand
            )
        elif form == "quarters":
            self.files["demand_by_quarter"] = text([kind, 1, 2, 3, 4], ids, *[demand // 4] * 4)
        elif form == "products":
            self.files["demand"] = text([kind, 1, 2], ids, *[demand // 2] * 2)
        elif form == "rows":
            halves = (ids * 2, np.repeat([1, 2], len(ids)), np.tile(demand // 2, 2))
            self.files[self.pick(["demand", "sales"])] = text([kind, "period", "quantity"], *halves)

    def _write_sites(self, level):
        ids, fixed, own = self.ids[level], self.fixed[level - 1], {}
        form = self.pick(["column", "column", "thousands", "table"])
        if form == "table":
            name = self.pick([f"{self.kinds[level]} costs", f"rents {level}"])
            self.files[name] = text([self._id(level), "fixed cost"], ids, fixed)
        else:
            own = {"fixed_cost": fixed} if form == "column" else {"Fixed cost (k$)": fixed // 1000}
        if level == 1 and not self.active.all():
            own |= self.pick(
                [{"is_active": self.active}, {"Closed": 1 - self.active}, {"open": 1 * self.active}]
            )
        self.files[self._name(level)] = text([self._id(level), *own], ids, *own.values())

    def _write_lanes(self, leg):
        (here, there), costs, pick = self.ids[leg - 1 : leg + 1], self.costs[leg - 1], self.pick
        kinds = self.kinds[leg - 1 : leg + 1]
        name = pick(
            [f"lanes{leg}", "_".join(kinds), ["outbound", "inbound"][leg - 1], f"freight {leg}"]
        )
        form = pick(["list", "matrix", "across", *["total", "switch", "minus one"] * (leg == 1)])
        header = pick(
            [f"cost_per_{self.per}", f"shipping_per_{self.per}", *["cost"] * (self.per == "unit")]
        )
        if form in ("matrix", "across"):
            cells = np.where(costs < np.inf, costs.astype(str), "")
            ends = (
                (kinds[0], there, here, cells.T)
                if form == "matrix"
                else (kinds[1], here, there, cells)
            )
            self.files[name] = text([ends[0], *ends[1]], ends[2], *ends[3])
            return
        allowed, more = (costs < np.inf).ravel(), {}
        if form == "total":
            header, costs = (
                pick(["total_cost", "annual cost", "cost"]),
                costs * self.demand[:, None],
            )
        values = np.where(allowed, costs.ravel(), -1 if form == "minus one" else 1)
        if form == "switch":
            more = {"is_available": allowed}
        columns = (*zip(*itertools.product(here, there), strict=True), values, *more.values())
        rows = allowed | (form in ("switch", "minus one"))
        self.files[name] = text([*kinds, header, *more], *(np.array(own)[rows] for own in columns))

    def _write_stray(self):
        self.files |= self.pick(
            [
                {},
                {"products": "product,price\n1,5\n2,7\n3,1"},
                {"notes": "date,author\n2026-01-01,planning"},
                {"last year": text([self.kinds[0], "demand"], self.ids[0], self.demand[::-1])},
            ]
        )


def totals(cli, flags=(), depth=4):
    """Those that the offered answers lead to, one question at a time."""
    outcome = cli("solve net --json --backend cpu --threads 1 --exact", *flags)
    if outcome.status == 0:
        yield outcome.json["objective"]
    elif outcome.out and depth:
        questions = json.loads(outcome.out)["questions"]
        for answers in itertools.product(*(own["answers"] for own in questions)):
            yield from totals(
                cli, [*flags, *(word for own in answers for word in own["args"])], depth - 1
            )
    else:
        assert flags, outcome.err


@pytest.mark.parametrize("seed", [*range(12), *map(slow, range(12, 60))])
def test_the_true_optimum_or_a_question_that_leads_to_it(cli, seed):
    save((network := Network(seed)).files)
    assert pytest.approx(network.optimum()) in totals(cli), network.files
