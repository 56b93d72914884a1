"""Tidy tables are changed in ways that alter what they mean. The run must give the new total, stop
with a message that names the change, or state an assumption that names it."""

import json
import shutil
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle
from tests.cli.helpers import save
from tests.conftest import slow
from tests.tables.helpers import text

SOLVE = "solve net --json --backend cpu --threads 1 --exact"


class Change(NamedTuple):
    files: dict
    total: float | None  # None where the model cannot state what the tables now mean
    named_by: str


class Tidy:
    def __init__(self, seed, numbered):
        self.numbers = numbers = np.random.default_rng(seed)
        sizes = numbers.integers((4, 2, 2), (8, 5, 4))
        self.users, self.depots, self.plants = (
            [str(k + 1) if numbered else f"{letter}{'abcdefgh'[k]}" for k in range(size)]
            for letter, size in zip("UDP", sizes, strict=True)
        )
        self.demand = numbers.integers(2, 60, sizes[0])
        self.fixed1, self.fixed2 = (numbers.integers(50, 400, size) for size in sizes[1:])
        self.cost1, self.cost2 = (numbers.integers(1, 15, sizes[k : k + 2]) for k in (0, 1))
        self.files = {
            "customers": text(["customer", "demand"], self.users, self.demand),
            "depots": text(["depot", "fixed_cost"], self.depots, self.fixed1),
            "plants": text(["plant", "fixed_cost"], self.plants, self.fixed2),
            "outbound": self.outbound("cost_per_unit", self.cost1),
            "inbound": listed(
                ["depot", "plant", "cost_per_unit"], self.depots, self.plants, self.cost2
            ),
        }

    def outbound(self, header, costs):
        return listed(["customer", "depot", header], self.users, self.depots, costs)

    def total(self, **changed):
        parts = {
            name: vars(self)[name] for name in ("fixed1", "fixed2", "cost1", "cost2", "demand")
        }
        return oracle.optimum(tg.Instance.from_legs(**parts | changed))

    def pick(self, *options):
        return options[self.numbers.integers(len(options))]


def listed(header, near, far, values):
    return text(header, np.repeat(near, len(far)), np.tile(far, len(near)), np.ravel(values))


def with_column(table, header, values):
    lines = table.splitlines()
    cells = [header, *np.resize(values, len(lines) - 1)]
    return "\n".join(f"{line},{cell}" for line, cell in zip(lines, cells, strict=True))


def stacked(header, first, second):
    """Two tables as one, with a column that tells their rows apart."""
    tables = [with_column(table, header, [label]) for label, table in (first, second)]
    return tables[0] + "\n" + tables[1].partition("\n")[2]


def whole_costs(net):
    header = net.pick("cost", "transport_cost", "total cost", "price", "freight")
    wholes = net.numbers.integers(100, 900, net.cost1.shape)
    files = net.files | {"outbound": net.outbound(header, wholes)}
    return Change(files, net.total(cost1=wholes / net.demand[:, None]), header)


def handling_as_a_bare_cost(net):
    handling = net.numbers.integers(1, 9, len(net.depots))
    files = net.files | {"depots": text(["depot", "cost"], net.depots, handling)}
    return Change(files, net.total(fixed1=0 * net.fixed1, cost1=net.cost1 + handling), "'cost'")


def half_a_matrix(net):
    towns, size = net.users, len(net.users)
    upper = np.triu(net.numbers.integers(3, 40, (size, size)), 1)
    fixed = net.numbers.integers(100, 900, size)
    files = {
        "customers": net.files["customers"],
        "depots": text(["depot", "fixed_cost"], towns, fixed),
    }
    form = net.pick("list", "list without home", "blanks", "zeros")
    given = np.triu(np.ones((size, size), dtype=bool), int(form == "list without home"))
    if form.startswith("list"):
        rows, columns = np.nonzero(given)
        files["distances"] = text(
            ["from", "to", "km"], *(np.take(towns, own) for own in (rows, columns)), upper[given]
        )
    else:
        cells = np.where(given | (form == "zeros"), upper.astype(str), "")
        files["distances"] = text(["customer", *towns], towns, *cells.T)
    total = net.total(fixed1=fixed, fixed2=[0], cost1=upper + upper.T, cost2=np.zeros((size, 1)))
    return Change(files, total, "distances.csv")


def rows_of_another_year(net):
    other = text(["customer", "demand"], net.users, net.demand[::-1] + 1)
    table = stacked("year", (2025, other), (2026, net.files["customers"]))
    return Change(net.files | {"customers": table}, net.total(), "'year'")


def rows_of_another_product(net):
    other = net.outbound("cost_per_unit", net.cost1 // 2)
    table = stacked("product", ("dry", other), ("chilled", net.files["outbound"]))
    return Change(net.files | {"outbound": table}, net.total(), "'product'")


def rows_of_another_size(net):
    other = text(["depot", "fixed_cost"], net.depots, net.fixed1 // 2)
    table = stacked("size", ("small", other), ("large", net.files["depots"]))
    return Change(net.files | {"depots": table}, net.total(), "'size'")


def direct_lanes(net):
    row = f"{net.users[0]},{'Works' if net.plants[0] == '1' else net.plants[0]},0"
    return Change(net.files | {"outbound": f"{net.files['outbound']}\n{row}"}, None, "outbound.csv")


def a_constraints_column(net):
    name = net.pick(*net.files)
    header = net.pick("min_throughput", "max_lead_days", "service level", "staff", "co2")
    values = net.numbers.integers(2, 99, 50)
    return Change(net.files | {name: with_column(net.files[name], header, values)}, None, header)


CHANGES = [
    whole_costs,
    handling_as_a_bare_cost,
    half_a_matrix,
    rows_of_another_year,
    rows_of_another_product,
    rows_of_another_size,
    direct_lanes,
    a_constraints_column,
]


def run(cli, files):
    shutil.rmtree("net", ignore_errors=True)
    save(files)
    return cli(SOLVE)


def doubts_of(outcome):
    return json.loads(outcome.out or "{}").get("questions" if outcome.status else "assumptions", [])


def totals_on_offer(cli, flags=(), depth=2):
    outcome = cli(SOLVE, *flags)
    if outcome.status == 0:
        yield outcome.json["objective"]
    for doubt in doubts_of(outcome) if depth else ():
        for answer in doubt["answers"]:
            yield from totals_on_offer(cli, [*flags, *answer["args"]], depth - 1)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_tidy_tables_have_no_assumption(cli, seed, numbered):
    answer = run(cli, (net := Tidy(seed, numbered)).files).json
    assert (answer["objective"], answer["assumptions"]) == (pytest.approx(net.total()), [])


@pytest.mark.parametrize(
    "change",
    [slow(own) if own.__name__.startswith("rows_of_another") else own for own in CHANGES],
    ids=lambda change: change.__name__,
)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), numbered=st.booleans())
def test_no_other_total_in_silence(cli, change, seed, numbered):
    files, total, named_by = change(Tidy(seed, numbered))
    outcome = run(cli, files)
    if outcome.status == 0 and total and outcome.json["objective"] == pytest.approx(total):
        return
    assert outcome.status in (0, 2)
    said = outcome.err if outcome.status else " ".join(own["text"] for own in doubts_of(outcome))
    assert named_by in said, files
    assert total is None or pytest.approx(total) in totals_on_offer(cli), files
