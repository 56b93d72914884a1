"""A list of today's routes is read as the tables are."""

import json
from pathlib import Path

import openpyxl
import pytest

from tests.cli.conftest import cli
from tests.cli.helpers import save
from tuflp_gpu.formats.solutions import route_table

__all__ = ["cli"]

NETWORK = {
    "customers": "customer,demand\nZürich,1500\n7,300",
    "depots": "depot,fixed cost\nA,10\nB,20",
    "lanes1": "customer,depot,cost\nZürich,A,1\nZürich,B,2\n7,A,5\n7,B,3",
}
TODAY = 30 + 1200 * 1 + 300 * 2 + 300 * 3


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('user,level1,demand\nZürich,A,"1,200"\nZürich,B,300\n7,B,300', "utf-8"),
        ("Customer;Depot;Volume\nZürich;A;1.200,0\nZürich;B;300\n7;B;300", "cp1252"),
        ("Routes today\n\nDC\tqty\tstore\na\t1 200\tZÜRICH\nB\t300\tzürich\nB\t\t7.0", "utf-16"),
        ("to,from,tonnes\nZürich,A,1.2e3\nZürich,B,300\n7,B,300\nTotal,,1800", "utf-8-sig"),
    ],
)
def test_numbers_ids_and_headers(cli, text, encoding):
    save(NETWORK)
    Path("today.csv").write_text(text + "\n", encoding=encoding)
    found = cli("solve net --json --baseline today.csv --start today.csv").json
    assert found["baseline"]["objective"] == pytest.approx(TODAY)


def test_a_planners_own_workbook(cli):
    save(NETWORK)
    book = openpyxl.Workbook()
    for row in (
        ("Customer", "Depot", "Demand"),
        ("Zürich", "A", 1200),
        ("Zürich", "B", 300),
        (7, "B", 300),
    ):
        book.active.append(row)
    book.save("today.xlsx")
    found = cli("solve net --json --baseline today.xlsx").json
    assert found["baseline"]["objective"] == pytest.approx(TODAY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("customer,depot,warehouse\nZürich,A,B\n7,B,B", "'depot' and 'warehouse' could be"),
        (
            "customer,depot\nZürich,A\nZürich,B\n7,B",
            "row 2, column 'customer': a user with several",
        ),
        ("customer,depot,demand\nZürich,A,lots\nZürich,B,1\n7,B,1", "found 'lots'"),
        ("customer,depot\nBern,A\nBasel,B", "row 2, column 'customer': there is no user 'Bern'"),
        ("who,depot\nBern,A\nBasel,B", "no column user"),
        ("customer,note\nZürich,x\n7,y", "no column level1"),
    ],
)
def test_a_doubtful_list_is_refused(cli, text, message):
    save(NETWORK)
    Path("today.csv").write_text(text + "\n")
    outcome = cli("solve net --baseline today.csv")
    assert outcome.status == 2 and "today.csv" in outcome.err and message in outcome.err


@pytest.mark.parametrize("header", ["cost", "distance", "route no", "trucks", "plant cost"])
def test_a_column_of_numbers_is_never_taken_for_ids_without_a_header(cli, header):
    sites = "id,fixed cost,x,y\n1,5,0,0\n2,7,3,4"
    save({"customers": "id,x,y\n1,0,0\n2,3,4", "depots": sites, "plants": sites})
    Path("a.csv").write_text(f"customer,depot,{header}\n1,1,1\n2,2,2\n")
    outcome = cli("solve net --json --baseline a.csv")
    # Both depots, the cheaper plant alone, and its lane to the far depot.
    assert outcome.json["baseline"]["objective"] == 22 and "no site of level 2" in outcome.err
    Path("b.csv").write_text(f"level1,level2,{header}\n1,1,2\n2,2,1\n")
    assert cli("solve net --json --baseline b.csv").json["baseline"]["objective"] == 24


def test_our_own_headers_need_no_extra(cli, monkeypatch):
    save(NETWORK)
    monkeypatch.setattr(route_table, "_has_extra", lambda: False)
    Path("today.csv").write_text("user,level1,demand\nZürich,A,1200\nZürich,B,300\n7,B,300\n")
    found = cli("solve net --json --baseline today.csv --start today.csv").json
    assert found["baseline"]["objective"] == pytest.approx(TODAY)


@pytest.mark.parametrize("east", [-170, 190])
def test_geojson_lines_are_cut_at_the_date_line(cli, east):
    save(
        {
            "customers": f"customer,lat,lon\nu,-10,{east}",
            "depots": "depot,fixed cost,lat,lon\nA,1,-20,170",
        }
    )
    assert cli("solve net --output a.geojson").status == 0
    line = json.loads(Path("a.geojson").read_text())["features"][-1]["geometry"]
    assert line["type"] == "MultiLineString"
    assert line["coordinates"] == [[[170, -20], [180, -15]], [[-180, -15], [-170, -10]]]


@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_an_output_that_cannot_be_written_is_refused_before_any_work(cli, command):
    save(NETWORK)
    outcome = cli(f"{command} net --sites1 1:2 --output a.geojson --output a.json")
    assert (outcome.status, outcome.out) == (2, "") and "needs coordinates" in outcome.err


def test_an_output_that_fails_late_loses_no_other(cli):
    save({"customers": "id,x,y\nu,0,0\nv,9,9", "depots": "id,fixed cost,x,y\nA,1,0,0\nB,1,9,9"})
    outcome = cli("sweep net --sites1 1:1 --max-lane1 1 --output a.geojson --output a.json")
    assert "no solution to write" in outcome.err and Path("a.json").exists()
