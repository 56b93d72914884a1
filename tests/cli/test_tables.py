import csv
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.conftest import CASES, ROOT, needs_cases
from tests.tables.awkward_network import DEMAND, TABLES, USERS, save

FIXED = "--open 1:=A1,12 --close [red]"


@pytest.fixture
def plan(cli):
    Path("net").mkdir()
    save(Path("net"), TABLES)
    return cli(f"solve net --json {FIXED}").json


def test_json_uses_the_datas_own_ids(plan):
    assert (plan["open1"], plan["open2"], plan["users"]) == (["12", "=A1"], ["North"], list(USERS))
    assert plan["assignment"] == [["12", "North"]] * 3


def test_csv_has_each_users_route_and_no_formula(cli):
    labels = tg.Labels((("=1+1", "-5", "Zoë"), ("@depot",), ("'+x",)))
    tg.write(tg.Instance([1], [1], [[[2]], [[3]], [[4]]], labels=labels), "net.npz")
    assert cli("solve net.npz --output plan.csv").status == 0
    with Path("plan.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["user", "level1", "level2", "demand", "cost"]
    assert [(row[0], float(row[4])) for row in rows] == [("'=1+1", 2), ("-5", 3), ("Zoë", 4)]
    assert rows[0][1:3] == ["'@depot", "''+x"]
    assert cli("evaluate net.npz plan.csv").out == "11\n"
    Path("edited.csv").write_text("A title\n Level2 ; Level1 ;x\n \n" + "''+x; '@depot;\n" * 3)
    assert cli("evaluate net.npz edited.csv").out == "11\n"


def test_the_workbook_has_loads_and_flips_and_ids_as_text(cli, plan):
    assert cli(f"solve net --output plan.xlsx {FIXED}").status == 0
    book, instance = openpyxl.load_workbook("plan.xlsx"), tg.read("net")
    assert dict(book["Summary"].values)["objective"] == plan["objective"]
    assert [row[0] for row in book["Assignments"].values][1:] == list(USERS)
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    _, *sites = book["Sites"].values
    assert [row[:3] for row in sites] == [
        (1, "12", "yes"),
        (1, "=A1", "yes"),
        (2, "North", "yes"),
        (2, "[red]", "no"),
    ]
    assert [row[4:6] for row in sites] == [(3, sum(DEMAND)), (0, 0)] * 2
    flips = oracle.totals(instance, [oracle.flipped([1, 1, 1, 0], site) for site in range(4)])
    oracle.assert_close([row[6] or float("inf") for row in sites], flips - plan["objective"])
    assert cli("evaluate net --json plan.xlsx").json["objective"] == plan["objective"]


def test_an_input_is_never_overwritten_but_an_earlier_output_is(cli, plan):
    before = Path("net/users.csv").read_bytes()
    Path("link.csv").symlink_to("net/users.csv")
    for target in ("net/users.csv", "link.csv"):
        outcome = cli("solve net --output", target)
        assert outcome.status == 2 and "it is an input" in outcome.err
    assert Path("net/users.csv").read_bytes() == before
    assert [cli("solve net --output net/plan.csv").status for _ in range(2)] == [0, 0]


def test_the_picture_names_the_open_sites(cli):
    result = cli("solve --json --plot plan.svg --rate2 0.3", ROOT / "examples" / "island").json
    texts = {element.text for element in ElementTree.parse("plan.svg").iterfind(".//{*}text")}
    assert texts >= {*result["open1"], *result["open2"], "longitude"} and "seconds" not in texts


def test_an_id_is_not_read_as_mathematics_and_a_picture_needs_no_coordinates(cli, plan):
    here = {"id": ["$\\frac$"], "fixed_cost": [1], "x": [0], "y": [0]}
    tg.write_result(tg.solve(tg.read_tables(users=here, level1=here, level2=here)), "one.svg")
    assert "$\\frac$</text>" in Path("one.svg").read_text()
    assert cli("solve net --plot plan.png --no-bound").status == 0
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


@needs_cases
def test_biofuel(cli):
    files = {
        "users": "suppliers",
        "level1": "hubs",
        "level2": "plants",
        "lanes1": "roads_s_h",
        "lanes2": "railroads_h_p",
    }
    flags = [f"--{flag}={CASES / 'tables' / 'biofuel' / name}.csv" for flag, name in files.items()]
    unsure = cli("solve", *flags)
    assert unsure.status == 2 and "'cost_per_unit_s_h', 'truck_cost_s_h'" in unsure.err
    columns = (
        "users.demand=supply",
        "lanes1.cost=cost_per_unit_s_h",
        "lanes2.cost=cost_per_unit_h_p",
    )
    for source in (flags, [CASES / "tables" / "biofuel"]):
        outcome = cli("solve --json", *source, *(f"--column={column}" for column in columns))
        assert outcome.json["objective"] == pytest.approx(272843492.24, abs=0.005)
        assert outcome.json["open2"] == ["9107"]
        assert outcome.json["open1"] == [
            "17372",
            "17466",
            "17829",
            "17945",
            "18063",
            "18127",
            "18294",
        ]
        assert "no capacities" in outcome.err
