"""Tables with products or direct lanes, small enough to cost by hand."""

import json
import re
from pathlib import Path

import openpyxl
import pytest

from tests.cli.helpers import save

# Each unit pays 1 to the depot and 1 from there, so the total is 30 + 2 * 18 = 66.
PLAIN = {
    "customers": "customer,product,demand\nu,dry,2\nu,cold,5\nv,dry,11",
    "depots": "depot,fixed cost\nA,10",
    "plants": "plant,fixed cost\nP,20\nQ,21",
    "lanes1": "customer,depot,cost per unit\nu,A,1\nv,A,1",
    "lanes2": "depot,plant,cost per unit\nA,P,1\nA,Q,1",
}
BY_PRODUCT = "customer,depot,product,cost per unit\nu,A,dry,1\nu,A,cold,3\nv,A,dry,1"  # 10 more
MAKING = "plant,product,production cost\nP,dry,1\nQ,cold,2\nQ,dry,9"  # 21 + 13 + 10 more
WIDE = "customer,dry,cold\nu,2,5\nv,11,"
DIRECT = "plant,customer,cost per unit\nP,v,1"  # 11 less
COLD_DIRECT = "plant,customer,product,cost per unit\nP,u,cold,1"  # 5 less
PLACED = {
    "customers": "customer,demand,x,y\nu,2,0,0\nv,10,8,0",
    "depots": "depot,fixed cost,x,y\nA,1,1,0",
    "plants": "plant,fixed cost,x,y\nP,0,9,0",
}
DISTANCES = "from,to,km\nA,u,1\nA,v,7\nP,A,8\nP,u,9\nP,v,1"

FORMS = {
    "lanes by product": ({"lanes1": BY_PRODUCT}, "", 76),
    "in another case": ({"lanes1": BY_PRODUCT.replace("cold", "COLD ")}, "", 76),
    "under other headers": ({"lanes1": BY_PRODUCT.replace("product", "range")}, "", 76),
    "a row for all products": ({"lanes1": BY_PRODUCT.replace("dry", "")}, "", 76),
    "a product without demand": ({"lanes1": f"{BY_PRODUCT}\nu,A,oil,0"}, "", 76),
    "a matrix": ({"lanes1": "customer,product,A\nu,dry,1\nu,cold,3\nv,dry,1"}, "", 76),
    "totals": (
        {"lanes1": "customer,depot,sku,whole\nu,A,dry,2\nu,A,cold,15\nv,A,dry,11"},
        "--column lanes1.total=whole",
        76,
    ),
    "demand in columns": ({"customers": WIDE, "lanes1": BY_PRODUCT}, "", 76),
    "named columns": (
        {"customers": WIDE.replace("dry,cold", "demand_dry,cold qty"), "making": MAKING},
        "",
        110,
    ),
    "a further table of demand": (
        {"customers": "customer\nu\nv", "demand": PLAIN["customers"], "making": MAKING},
        "",
        110,
    ),
    "the product first": (
        {"customers": "sku,ship to,demand\ndry,u,2\ncold,u,5\ndry,v,11", "making": MAKING},
        "",
        110,
    ),
    "sites by product": (
        {"plants": "plant,fixed cost,product,unit cost\nP,20,dry,1\nQ,21,cold,2\nQ,21,dry,9"},
        "",
        110,
    ),
    "unit costs in columns": ({"production cost": "plant,dry,cold\nP,1,\nQ,9,2"}, "", 110),
    "what sites make": ({"makes": "plant,product\nP,dry\nQ,cold"}, "", 87),
    "yes and no": ({"makes": "plant,product,available\nP,dry,y\nP,cold,n\nQ,cold,y"}, "", 87),
    "a product that no cost names": (
        {"customers": WIDE.replace("dry,cold", "demand_dry,demand_cold"), "direct": COLD_DIRECT},
        "",
        61,
    ),
    "columns by a flag": (
        {"customers": WIDE, "direct": COLD_DIRECT},
        "--column users.demand=dry+cold",
        61,
    ),
    "a product's own row counts": (
        {
            "customers": "customer,product,demand\nu,dry,7\nv,dry,11",
            "lanes2": "depot,plant,product,cost per unit\nA,P,dry,5\nA,P,,1",
        },
        "",
        138,
    ),
    "a column that describes sites": (
        {"plants": "plant,fixed cost,main product\nP,20,dry\nQ,21,cold"},
        "",
        66,
    ),
    "products called like depots": (
        {"customers": PLAIN["customers"].replace("dry", "A"), "making": MAKING.replace("dry", "A")},
        "",
        110,
    ),
    "numbered products": (
        {"customers": "customer,sku,demand\nu,1,2\nu,2,5\nv,1,11", "makes": "plant,sku\nP,1\nQ,2"},
        "",
        87,
    ),
    "distances that are called direct": ({"direct": "plant,customer,km\nP,v,1"}, "", 66),
    "one product kept": ({"lanes1": BY_PRODUCT}, "--where users.product=cold", 50),
    "a table of direct lanes": ({"factory to shop": DIRECT}, "", 55),
    "direct lanes by their ids": ({"tariff": DIRECT}, "", 55),
    "direct lanes left out": ({"tariff": DIRECT}, "--sheet direct=", 66),
    "direct lanes by product": (
        {"direct": "plant,customer,item,cost per unit\nP,u,cold,1"},
        "",
        61,
    ),
    "direct lanes among deliveries": (
        {"lanes1": "to,from,cost per unit\nu,A,1\nv,A,1\nv,P,1"},
        "",
        55,
    ),
    "direct distances alone": ({"plant_customer": "plant,customer,km\nP,v,2"}, "", 66),
    "with a rate": ({"plant_customer": "plant,customer,km\nP,v,2"}, "--direct-rate 0.5", 55),
}


@pytest.mark.parametrize(("files", "flags", "total"), FORMS.values(), ids=FORMS)
def test_a_form_and_its_mapping_give_the_total(cli, files, flags, total):
    save(PLAIN | files)
    assert cli(f"solve net --json {flags}").json["objective"] == total
    assert cli(f"inspect net --output a.toml {flags}").status == 0
    assert cli("solve a.toml --json").json["objective"] == total


@pytest.mark.parametrize("lanes", [{}, {"distances": DISTANCES + "\nu,v,8\nv,u,8"}])
@pytest.mark.parametrize(
    ("flags", "total"),
    [("", 169), ("--direct-rate 2", 39), ("--direct-rate .5 --max-direct 2", 24)],
)
def test_direct_lanes_by_distance_need_their_flag(cli, lanes, flags, total):
    save(PLACED | lanes)
    answer = cli(f"solve net --json {flags}").json
    assert answer["objective"] == total and answer["distances"] == [1, 1 if flags else 7]


@pytest.mark.parametrize("files", [{}, {"lanes1": BY_PRODUCT.replace(",3", ",1") + "\nv,A,cold,1"}])
def test_products_that_only_add_up_are_summed(cli, files):
    save(PLAIN | files)
    answer = cli("solve net --json").json
    assert (answer["objective"], answer["users"]) == (66, ["u", "v"])
    assert "products" not in answer and "shipments" not in answer
    asked = cli("solve net --json --column users.product=product").json
    assert [(own["product"], own["cost"]) for own in asked["products"]] == [
        ("dry", 26),
        ("cold", 10),
    ]


def test_an_unknown_header_is_offered_as_the_product(cli):
    files = PLAIN | {"lanes1": BY_PRODUCT}
    save({name: text.replace("product", "Ware") for name, text in files.items()})
    answers = [
        own for each in cli("solve net --json").json["assumptions"] for own in each["answers"]
    ]
    flags = next(own["args"] for own in answers if "products" in own["meaning"])
    assert cli("solve net --json", *flags).json["objective"] == 76


@pytest.mark.parametrize(
    ("files", "totals"),
    [
        ({"customers": WIDE, "direct": COLD_DIRECT}, [61]),
        ({"direct": COLD_DIRECT.replace("cold", "oil")}, [66, 59]),
        (
            {"makes": "plant,product,makes\nP,dry,yes\nP,cold,no\nQ,cold,yes\nQ,dry,no"},
            [87, 87, 66],
        ),
    ],
)
def test_each_answer_to_a_doubt_gives_its_total(cli, files, totals):
    save(PLAIN | files)
    (question,) = json.loads(cli("solve net --json").out)["questions"]
    answers = (cli("solve net --json", *own["args"]).json for own in question["answers"])
    assert [answer["objective"] for answer in answers] == totals


ROOM = "plant,product,capacity\nP,dry,50\nP,cold,50\nQ,dry,50\nQ,cold,50"
REFUSALS = [
    ({"lanes1": BY_PRODUCT + "\nv,A,colld,1\nv,A,cold,2"}, "", "row 5.*is it 'cold'"),
    ({"makes": MAKING + "\nP,dry & cold,1"}, "", "a row of its own"),
    ({"making": MAKING + "\nP,dry,2"}, "", "row 5"),
    ({"making": MAKING, "customers": PLAIN["customers"] + "\nv,,1"}, "", "the name of a product"),
    (
        {"plants": "plant,fixed cost,product\nP,20,dry\nP,25,cold\nQ,1,dry"},
        "",
        "a site has one cost|share it",
    ),
    ({"room": ROOM}, "--capacities split", "a capacity by product"),
    ({"room": ROOM, "making": MAKING}, "--capacities split", "a capacity by product"),
    (
        {"plants": "plant,fixed cost,capacity dry,capacity cold\nP,20,50,50\nQ,21,50,50"},
        "--capacities split",
        "a capacity by product",
    ),
    (
        {"customers": "customer,demand\nu,1\nv,1", "lanes1": BY_PRODUCT},
        "--column lanes1.product=product",
        "the demand is not",
    ),
    (
        {"customers": "customer,dry (t),cold (kg)\nu,2,5000\nv,1,0", "making": MAKING},
        "",
        "different units",
    ),
    (
        {"room": "plant,product,capacity\nP,dry,50\nQ,cold,50"},
        "--capacities split",
        "a capacity by product",
    ),
    ({}, "--max-direct 5", "allow them with --direct-rate"),
    ({}, "--direct-rate 1", "no coordinates"),
    ({"direct": DIRECT}, "--direct-rate 1", "--direct-rate is for distances"),
    ({"direct": DIRECT}, "--sheet level2= --sheet lanes2= --direct net/direct.csv", "only level 1"),
]


@pytest.mark.parametrize(("files", "flags", "message"), REFUSALS)
def test_a_doubtful_table_is_refused_by_name(cli, files, flags, message):
    save(PLAIN | files)
    outcome = cli(f"solve net {flags}")
    assert outcome.status == 2 and re.search(message, outcome.err.partition("error:")[2], re.S)


def test_a_row_that_could_be_direct_or_a_legs_is_a_question(cli):
    save(
        {name: PLAIN[name] for name in ("customers", "depots")}
        | {"plants": "plant,fixed cost\nA,20\nQ,21"}
    )
    save({"lanes": "from,to,cost per unit\nA,u,1\nA,v,1\nQ,A,1\nQ,v,1"})
    (question,) = json.loads(cli("solve net --json").out)["questions"]
    assert cli("solve net --json", *question["answers"][0]["args"]).json["objective"] == 67


def test_the_template_takes_both(cli):
    cli("template network.xlsx")
    book = openpyxl.load_workbook("network.xlsx")
    rows = {
        "users": [("u", None, 2, None, None, "dry"), ("u", None, 5, None, None, "cold")],
        "level1": [("A", None, 10)],
        "level2": [("P", None, 20), ("Q", None, 21)],
        "lanes1": [("u", "A", 1, "dry"), ("u", "A", 3, "cold")],
        "lanes2": [("A", "P", 1), ("A", "Q", 1)],
        "direct": [("u", "Q", 1, "cold")],
        "products2": [("P", "dry", 1), ("Q", "cold", 2)],
    }
    for name, filled in rows.items():
        book[name].delete_rows(2, 99)
        for row in filled:
            book[name].append(row)
    book.save(Path("filled.xlsx"))
    answer = cli("solve filled.xlsx --json").json
    assert (answer["objective"], answer["assumptions"], answer["warnings"]) == (72, [], [])
