"""The template, as it is and as people fill it in."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.cli.helpers import save


@pytest.fixture
def book(cli):
    assert cli("template network.xlsx").status == 0
    return openpyxl.load_workbook("network.xlsx")


def rows_of(sheet):
    header, *rows = sheet.values
    return [dict(zip(header, row, strict=True)) for row in rows if any(row)]


def optimum_of(book, levels=2):
    users, *sites = (rows_of(book[name]) for name in ("users", "level1", "level2"))
    legs = []
    for near, far, name in ((users, sites[0], "lanes1"), (*sites, "lanes2")):
        costs = {(a, b): cost for a, b, cost, _ in list(book[name].values)[1:]}
        legs.append([[costs[a["id"], b["id"]] + (b["unit_cost"] or 0) for b in far] for a in near])
    fixed = [[site["fixed_cost"] for site in level] for level in sites]
    if levels == 1:
        fixed[1], legs[1] = [0], np.zeros((len(sites[0]), 1))
    return oracle.optimum(tg.Instance.from_legs(*fixed, *legs, [own["demand"] for own in users]))


def solved(cli, book, flags=""):
    book.save("filled.xlsx")
    found = cli(f"solve filled.xlsx --json {flags}").json
    assert (found["assumptions"], found["warnings"]) == ([], [])
    return found["objective"]


def test_it_solves_as_it_is_and_has_a_note_on_each_column(cli, book):
    outcome = cli("solve network.xlsx --json")
    assert outcome.json["objective"] == pytest.approx(optimum_of(book))
    assert outcome.json["assumptions"] == [] and "warning" not in outcome.err
    assert all(cell.comment.text for sheet in book for cell in sheet[1])


def test_ids_may_all_count_from_1(cli, book):
    for sheet in book:
        for row in sheet.iter_rows(min_row=2, max_col=1 + sheet.title.startswith("lanes")):
            for cell in row:
                cell.value = int(cell.value[1:])
    assert solved(cli, book) == pytest.approx(optimum_of(book))


def test_optional_columns_may_be_empty(cli, book):
    optional = ("name", "unit_cost", "capacity", "status", "lat", "lon")
    for header, *cells in (column for sheet in book for column in sheet.columns):
        for cell in cells if header.value in optional else ():
            cell.value = None
    assert solved(cli, book) == pytest.approx(optimum_of(book))


@pytest.mark.parametrize("how", ["sheets", "rows"])
def test_level2_may_be_deleted(cli, book, how):
    expected = optimum_of(book, levels=1)
    for name in ("level2", "lanes2"):
        book.remove(book[name]) if how == "sheets" else book[name].delete_rows(2, 99)
    assert solved(cli, book) == pytest.approx(expected)


def test_without_lanes_it_uses_the_coordinates(cli, book):
    for name in ("lanes1", "lanes2"):
        book[name].delete_rows(2, 99)
    # The cheapest depot and plant, and their handling of 1,300 units.
    assert solved(cli, book, "--rate1 0 --rate2 0") == 1500 + 3000 + 1300 * (0.5 + 2)


def test_it_never_replaces_a_file(cli, book):
    Path("network.xlsx").write_text("filled in")
    assert cli("template network.xlsx").status == cli("template network.csv").status == 2
    assert Path("network.xlsx").read_text() == "filled in"


@pytest.mark.parametrize(
    "files",
    [
        {"things": "a,b\nc,d"},
        {"customers": "id,demand,x,y\nu,much,0,0", "depots": "id,fixed cost,x,y\nA,dear,0,0"},
        {"customers": "id,kg,m3,x,y\nu,1,2,0,0", "depots": "id,fixed cost,x,y\nA,1,0,0"},
    ],
)
def test_every_refusal_of_tables_ends_with_it(cli, files):
    save(files)
    outcome = cli("solve net")
    assert outcome.status == 2 and outcome.err.endswith("tuflp-gpu template network.xlsx)\n")
