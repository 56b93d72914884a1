"""Money is used in the sense that its header gives, or asked about; and the advice works."""

import re
import shlex

import numpy as np
import pytest

import tuflp_gpu as tg
from tests.cli.helpers import save
from tests.tables.small_network import BASE, COST1, LANES, SITES, USERS, numbers


@pytest.fixture
def read(tmp_path):
    def read_files(files, **options):
        save(files, tmp_path / "net")
        return tg.read_tables(tmp_path / "net", **options)

    return read_files


@pytest.mark.parametrize(
    "header",
    [
        "Var Cost",
        "production_cost",
        "holding_cost",
        "UnitCost",
        "Cost per pallet",
        "Handling ($/t)",
    ],
)
def test_a_cost_per_unit_is_charged_for_each_unit(read, header):
    alone = read(BASE | {"depots": f"depot,{header}\nA,10\nB,20"})
    assert numbers(alone) == ([2, 5], [0, 0], [[11, 23], [19, 21]])
    beside = read(BASE | {"depots": f"depot,{header},Fixed\nA,10,7\nB,20,8"})
    assert numbers(beside) == ([2, 5], [7, 8], [[11, 23], [19, 21]])


@pytest.mark.parametrize("header", ["cost", "Opening Cost", "hub_cost", "Rent per year", "fixed"])
def test_a_fixed_cost_is_charged_once(read, header):
    assert numbers(read(BASE | {"depots": f"depot,{header}\nA,10\nB,20"}))[1:] == ([10, 20], COST1)


@pytest.mark.parametrize(
    "files",
    [
        {"customers": "customer\nu\nv", "demand": "customer,demand\nv,5\nu,2"},
        {"customers": "customer\nu\nv", "Demand 2026": "customer,Jan,Feb\nu,1,1\nv,5,"},
        {"customers": "id\nu\nv", "demand": "id,month,qty\nu,Jan,2\nv,Jan,1\nv,Feb,4"},
        {"customers": "id\nu\nv", "demand": "month,u,v\nJan,2,1\nFeb,0,4"},
        {"depots": "depot\nA\nB", "fixed costs": "depot,cost\nB,20\nA,10"},
        {"lanes1": "customer,depot,km,cost_per_km\nu,A,2,0.5\nu,B,1,3\nv,A,3,3\nv,B,4,0.25"},
        {"lanes1": None, "Outbound": ",u,v\nA,1,9\nB,3,1", "stray": "a,b,cost\nx,y,1"},
        {"customers": None, "depots": None, "Store_Demand": USERS, "north_hubs": SITES},
        {"depots": None, "plants": SITES.replace("depot", "plant")},
        {
            "customers": None,
            "depots": None,
            "lanes1": ",A,B,demand\nu,1,3,2\nv,9,1,5\nfixed cost,10,20,",
        },
    ],
)
def test_however_the_tables_are_laid_out(read, files):
    instance = read({name: text for name, text in (BASE | files).items() if text})
    assert numbers(instance) == ([2, 5], [10, 20], COST1) and instance.levels == (1,)


def test_lanes_alone_name_their_users_and_sites(read, caplog):
    assert numbers(read({"lanes1": LANES}, fixed1=4)) == ([1, 1], [4, 4], COST1)
    assert "free" not in caplog.text and numbers(read({"lanes1": LANES}))[1] == [0, 0]
    assert "--fixed1 COST, or a count such as --sites1" in caplog.text


def test_one_table_may_be_both_users_and_sites(read):
    files = {"towns": "id,demand,x,y\na,2,0,0\nb,5,3,4"}
    instance = read(files, sheets={"users": "towns", "level1": "towns"}, fixed1=1, rate1=2)
    assert numbers(instance) == ([2, 5], [1, 1], [[0, 10], [10, 0]])


@pytest.mark.parametrize("header", ["distance", "Road km", "travel time (min)"])
def test_a_rate_and_a_longest_lane_apply_to_a_tables_distances(read, header):
    instance = read(BASE | {"lanes1": LANES.replace("cost", header)}, rate1=2, max_lane1=3)
    assert instance.cost1.tolist() == [[2, 6], [np.inf, 2]]


@pytest.mark.parametrize(
    ("header", "cells", "status"),
    [
        ("status", ("1", "0"), [1, 0]),
        ("Status", ("FALSE", "TRUE"), [0, 1]),
        ("Must use", ("no", "yes"), [0, 1]),
        ("can_use", ("N", "Y"), [-1, 0]),
    ],
)
def test_yes_and_no(read, header, cells, status):
    sites = "depot,fixed cost,{}\nA,10,{}\nB,20,{}".format(header, *cells)
    assert read(BASE | {"depots": sites}).status[:2].tolist() == status


@pytest.mark.parametrize(
    "files",
    [
        {"depots": "depot,fixed cost,maxWeight\nA,10,3\nB,20,4"},
        {"capacity": "depot,capacity\nB,4\nA,3"},
    ],
)
def test_capacities_are_read_and_change_no_cost(read, files):
    instance = read(BASE | files)
    assert instance.labels.capacities[:2].tolist() == [3, 4]
    assert numbers(instance) == ([2, 5], [10, 20], COST1)


def advice(message):
    """The flags in each numbered line, as a shell would split them."""
    flags = r"""--(?:column|sheet) [\w.]+=(?:(?:'[^']*'|"[^"]*")+|[^\s;,]*)|--max-lane\d [\d.]+"""
    lines = message[message.index("error:") :].splitlines()
    found = ([shlex.split(flag) for flag in re.findall(flags, line)] for line in lines)
    return [[flag for flag in own if not flag[1].endswith(("HEADER", "NAME"))] for own in found]


@pytest.mark.parametrize(
    ("files", "objectives"),
    [
        ({"depots": "depot,rent per m2\nA,10\nB,20"}, [31, 22 + 95, 7]),
        ({"depots": "depot,fixed cost,tax cost\nA,10,0\nB,20,1"}, [32, 38, 31]),
        ({"depots": "depot,rent,setup cost\nA,10,0\nB,20,1"}, [32]),
        ({"lanes1": LANES.replace("cost", "cost per truck")}, [31]),
    ],
)
def test_doubtful_money_stops_the_run_and_each_piece_of_advice_works(cli, files, objectives):
    save(BASE | files)
    outcome = cli("solve net")
    (flags,) = advice(outcome.err)
    assert outcome.status == 2 and len(flags) >= len(objectives)
    for flag, objective in zip(flags, objectives, strict=False):
        assert cli("solve net --json", *flag).json["objective"] == objective


def headed(demand="demand", fixed="fixed cost", cost="cost"):
    return {
        "customers": USERS.replace("demand", demand),
        "depots": SITES.replace("fixed cost", f'"{fixed}"'),
        "lanes1": LANES.replace("cost", f'"{cost}"'),
    }


# Serving both users costs 47 from A, 11 from B, and 7 with both open.
@pytest.mark.parametrize(
    ("headers", "converted"),
    [
        ({"fixed": "fixed cost (k$)"}, 10_047),
        ({"fixed": "Fixed Cost ($000s)"}, 10_047),
        ({"fixed": "fixed_cost_kEUR"}, 10_047),
        ({"fixed": "Rent, in millions"}, 10_000_047),
        ({"demand": "demand ('000)"}, 7030),
        ({"cost": "cost per 1,000 units"}, 10.047),
        ({"cost": "cost (cents)"}, 10.47),
        ({"demand": "demand (kg)", "cost": "cost per tonne"}, 10.047),
        ({"demand": "annual demand", "fixed": "monthly rent"}, 167),
        ({"demand": "annual demand", "fixed": "rent/mo"}, 167),
        ({"demand": "demand per month", "fixed": "rent per quarter"}, 10 + 7),
    ],
)
def test_units_that_disagree_stop_the_run_and_can_be_converted(cli, headers, converted):
    save(headed(**headers))
    outcome = cli("solve net")
    ((convert, keep),) = advice(outcome.err)
    assert outcome.status == 2 and "is not in the units" in outcome.err
    for flag, objective in ((convert, converted), (keep, 31)):
        settled = cli("solve net --json", *flag)
        assert settled.json["objective"] == pytest.approx(objective, rel=1e-9)
        assert "units of" not in settled.err


@pytest.mark.parametrize(
    "headers",
    [
        {"fixed": "fixed cost (k$)", "cost": "cost (k$/t)"},
        {"demand": "demand (thousands)", "fixed": "fixed cost (k$)", "cost": "unit cost (USD)"},
        {"demand": "annual demand (tons)", "fixed": "rent per year", "cost": "cost per tonne"},
        {"demand": "demand 2000", "fixed": "fixed_cost_k", "cost": "cost per unit"},
    ],
)
def test_units_that_agree_are_no_doubt(read, caplog, headers):
    assert numbers(read(headed(**headers))) == ([2, 5], [10, 20], COST1) and not caplog.text


@pytest.mark.parametrize(
    "files",
    [
        headed(fixed="fixed cost (USD)", cost="cost (EUR)"),
        headed(cost="cost (€)") | {"depots": "depot,fixed cost\nA,$10\nB,$20"},
    ],
)
def test_two_currencies_need_a_rate(cli, files):
    save(files)
    outcome = cli("solve net")
    ((option, convert), keep), *_ = advice(outcome.err)
    assert outcome.status == 2 and "is not in the currency" in outcome.err
    assert cli("solve net --json", option, convert.replace("RATE", "0.5")).json["objective"] == 25.5
    assert cli("solve net --json", *keep).json["objective"] == 31
    assert cli("solve net", option, convert).status == 2


def test_a_column_in_other_units_that_was_named_or_meets_only_flags_gets_a_warning(read, caplog):
    files, named = headed(fixed="rent (k$)"), {"level1.fixed_cost": "rent (k$)"}
    assert numbers(read(files, columns=named))[1] == [10, 20] and "*1000" in caplog.text
    files["lanes1"] = LANES.replace("cost", "km")
    assert numbers(read(files, rate1=1))[1] == [10, 20] and "flags must be" in caplog.text


def test_each_column_of_a_sum_has_its_own_factor(read, caplog):
    files = headed(cost="unit cost") | {"depots": "depot,rent,capex (k$)\nA,1,10\nB,2,40"}
    summed = read(files, columns={"level1.fixed_cost": "rent*12 + capex * 0.5"})
    assert summed.fixed1.tolist() == [17, 44] and not caplog.text
    read(files, columns={"level1.fixed_cost": "rent*12+capex"})
    assert "fixed_cost='rent*12+capex (k$)*1000'" in caplog.text


@pytest.mark.parametrize(
    ("header", "typed"), [("Rent*", "rent*"), ("Rent* (EUR)", "Rent*"), ("Rent*12", "rent*12")]
)
def test_a_star_in_a_header_is_no_factor(read, header, typed):
    instance = read(headed(fixed=header), columns={"level1.fixed_cost": typed})
    assert instance.fixed1.tolist() == [10, 20]


def test_a_lanes_fixed_cost_is_not_offered_as_part_of_a_sum(read):
    lanes = LANES.replace("\n", ",3\n").replace("cost,3", "unit cost,fixed cost") + ",3"
    with pytest.raises(tg.InputError, match=r"cost=HEADER\n"):
        read(BASE | {"lanes1": lanes})


def test_one_run_shows_every_doubt_and_the_next_succeeds(cli):
    save(
        {
            "customers": "customer,demand,volume\nu,1,1\nv,2,3",
            "depots": "depot,rent per m2\nA,10\nB,20",
            "lanes1": LANES.replace("cost", "cost per truck"),
        }
    )
    outcome = cli("solve net")
    assert "3 things need settling" in outcome.err
    flags = [word for own in advice(outcome.err)[1:] for word in own[0]]
    assert cli("solve net --json", *flags).json["objective"] == 31


def test_an_empty_header_means_none(cli):
    save(BASE)
    empty = "--column users.demand= --column level1.fixed_cost="
    assert cli(f"solve net --json {empty}").json["objective"] == 2


def test_swapped_coordinates_are_noticed_and_can_be_put_right(cli):
    save({"customers": "id,lat,lon\nu,52,5\nv,53,5", "depots": "id,lat,lon\nA,5,52"})
    outcome = cli("solve net")
    assert outcome.status == 2 and "look swapped" in outcome.err
    ((lat, lon, keep),) = advice(outcome.err)
    assert cli("solve net --json", *lat, *lon).json["objective"] == pytest.approx(111.195, abs=1e-3)
    assert cli("solve net --json", *keep).json["objective"] > 10_000


def test_a_longest_lane_that_strands_users_is_told_the_length_that_would_not(cli):
    save({"customers": "id,x,y\nu,0,1\nv,0,7.123", "depots": "id,x,y\nA,0,0"})
    outcome = cli("solve net --max-lane1 2")
    assert outcome.status == 3 and "--max-lane1 7.13 would serve them all" in outcome.err
    assert cli("solve net --max-lane1 7.13").status == 0


@pytest.mark.parametrize("name", BASE)
def test_a_missing_header_is_named(read, name):
    with pytest.raises(tg.InputError, match=f"{name}.csv.*header is missing"):
        read(BASE | {name: BASE[name].partition("\n")[2]})
