import csv
import math
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle
from tests.tables.awkward_network import (
    COST1,
    COST2,
    DEMAND,
    EXPECTED,
    FIXED1,
    FIXED2,
    MATRICES,
    TABLES,
    contents,
    save,
)


def european(number):
    return f"{number:,}".translate(str.maketrans(".,", ",."))


FORMS = {
    "clean": {},
    "semicolons and decimal commas": {
        "delimiter": ";",
        "number": lambda n: str(n).replace(".", ","),
    },
    "semicolons and points": {"delimiter": ";"},
    "tabs": {"delimiter": "\t"},
    "thousands commas": {"number": "{:,}".format},
    "thousands points": {"delimiter": ";", "number": european},
    "thousands spaces": {"delimiter": "\t", "number": lambda n: european(n).replace(".", "\u202f")},
    "swiss": {"number": lambda n: f"CHF {n:,}".replace(",", "'")},
    "dollars": {"number": "${:,}".format},
    "euros in 1252": {
        "delimiter": ";",
        "number": lambda n: european(n) + " €",
        "encoding": "cp1252",
    },
    "exponents": {"number": "{:.9E}".format},
    "byte-order mark": {"encoding": "utf-8-sig", "quoting": csv.QUOTE_ALL},
    "utf-16": {"encoding": "utf-16", "delimiter": "\t"},
    "old mac": {"lineterminator": "\r"},
    "case and spaces": {"header": lambda title: f"  {title.upper()} ", "number": " {} ".format},
    "empty rows and columns": {
        "rows": lambda rows: [r for row in rows for r in ([], ["", *row, "", ""], [""] * 3)]
    },
    "titles": {"rows": lambda rows: [["Depots, plants; all"], ["Exported", "today"], [], *rows]},
    "padded title": {"rows": lambda rows: [["Costs"] + [""] * (len(rows[0]) - 1), *rows]},
}


@pytest.mark.parametrize("tables", [TABLES, MATRICES], ids=["long", "matrix"])
@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved_it_reads_like_the_clean_files(tmp_path, tables, form):
    assert contents(tg.read(save(tmp_path, tables, **FORMS[form]))) == EXPECTED


def save_workbook(path, tables):
    book = openpyxl.Workbook()
    book.active.append(["Notes, and not a table"])
    for name, rows in tables.items():
        sheet = book.create_sheet({"users": "Customers", "level1": " DEPOTS"}.get(name, name))
        sheet.append(["A title"])
        for row in rows:
            sheet.append([12.0 if cell == "12" and name != "users" else cell for cell in row])
        for cell in (cell for row in sheet for cell in row if cell.value == "=A1"):
            cell.data_type = "s"
    book.save(path)
    return path


@pytest.mark.parametrize("tables", [TABLES, MATRICES], ids=["long", "matrix"])
def test_workbooks_frames_and_npz_give_the_same_instance_and_answer(tmp_path, tables):
    def frames(make):
        return {
            name: make(rows[1:], [title or "" for title in rows[0]])
            for name, rows in tables.items()
        }

    pandas = frames(lambda rows, header: pd.DataFrame(rows, columns=header))
    instances = [
        tg.read(save_workbook(tmp_path / "book.xlsx", tables)),
        tg.read_tables(**pandas),
        tg.read_tables(
            **{name: frame.set_index(frame.columns[0]) for name, frame in pandas.items()}
        ),
        tg.read_tables(
            **frames(lambda rows, header: pl.DataFrame(rows, header, orient="row", strict=False))
        ),
    ]
    tg.write(instances[0], tmp_path / "same.npz")
    plain = tg.Instance.from_legs(FIXED1, FIXED2, COST1, COST2, DEMAND)
    for instance in (*instances, tg.read(tmp_path / "same.npz")):
        assert contents(instance) == EXPECTED
        oracle.assert_close(tg.solve(instance).objective, oracle.optimum(plain))


@given(
    st.lists(st.decimals(0, 10**9, places=2), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "£{}", "{} EUR"]),
)
def test_any_amount_in_any_locale(amounts, marks, currency):
    cells = [
        currency.format(f"{amount:,.2f}".translate(str.maketrans(",.", marks)))
        for amount in amounts
    ]
    here = {"id": ["a"], "fixed_cost": [1], "x": [0], "y": [0]}
    users = {
        "id": list(range(len(cells))),
        "demand": cells,
        "x": [0] * len(cells),
        "y": [0] * len(cells),
    }
    assert tg.read_tables(users=users, level1=here, level2=here).demand.tolist() == list(
        map(float, amounts)
    )


def read_with(tmp_path, columns=None, **files):
    save(tmp_path, TABLES)
    options = {
        key: files.pop(key)
        for key in list(files)
        if not isinstance(files[key], str) or key == "decimal"
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text, "utf-8")
    return tg.read_tables(tmp_path, columns=columns, **options)


def test_repeated_rows_are_summed_or_the_cheapest_and_it_says_so(tmp_path, caplog):
    instance = read_with(
        tmp_path,
        users="id,demand,max capacity\n007,1,9\n12,2,9\n007,4,9\n",
        lanes1="to,from,price\n12,007,5\n12,007,3\n=A1,12,4\n12,007,6\n",
    )
    assert (instance.demand.tolist(), instance.cost1.tolist()) == (
        [5, 2],
        [[3, np.inf], [np.inf, 4]],
    )
    for said in ("demands summed", "the cheapest counts (2 left out)", "no capacities"):
        assert said in caplog.text


def test_it_shows_what_was_taken_for_what(tmp_path, caplog):
    caplog.set_level("INFO")
    read_with(tmp_path, level2="Name,Plant ID,FixedCost (EUR),Region\na,North,1,x\nb,[red],2,y\n")
    assert (
        "id = 'Plant ID', name = 'Name', fixed_cost = 'FixedCost (EUR)'; not used: 'Region'"
        in caplog.text
    )


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"lanes1": "Title\nuser,depot,cost\n\n007,12,1\n7,12,1\n"},
            r"lanes1.csv, row 5, column 'user': .*users.csv has no id '7'",
        ),
        ({"lanes1": ",12,13\n007,1,2\n"}, r"lanes1.csv, row 1, column '13': .*has no id '13'"),
        (
            {"lanes2": "depot,plant,cost\n12,North,ten\n"},
            "lanes2.csv, row 2, column 'cost': found 'ten'",
        ),
        (
            {"lanes2": ",North,[red]\n12,1,2\n=A1,3,#N/A\n"},
            r"row 3, column '\[red\]': found '#N/A'",
        ),
        ({"lanes2": "depot,plant,cost\n12,North,1,5\n"}, "row 2, column number 4: found '5' past"),
        ({"lanes2": ",North,[red]\n12,1,2\n=A1,3"}, "line 3: the file ends after 2"),
        (
            {"lanes2": 'depot,plant,cost\n12,North,1\n12,"North,1\n'},
            "row 3: its quotes do not pair up",
        ),
        ({"lanes2": "depot,plant,cost\n12,North,$1\n=A1,North,€2\n"}, "row 3.*one currency"),
        (
            {"lanes2": "depot;plant;cost\n12;North;1,5\n12;[red];2,5\n=A1;North;1.5\n"},
            "row 4.*found '1.5'",
        ),
        ({"lanes2": "depot;plant;cost\n12;North;1.500\n"}, "could mark decimals or thousands"),
        (
            {"lanes2": "depot,plant,rail cost,road cost\n12,North,1,2\n"},
            "'rail cost', 'road cost'; choose with --column lanes2.cost=HEADER",
        ),
        ({"lanes2": "depot,plant,trucks\n12,North,1\n"}, "no column is known as cost"),
        ({"lanes1": "a,b,cost\n12,12,1\n"}, "users could be any of the columns 'a', 'b'"),
        ({"lanes1": ",12\n12,1\n"}, "rows could be users or level1"),
        ({"users": "id,demand,volume\n007,1,2\n"}, "--column users.demand=HEADER"),
        (
            {"users": "id,demand\n007,1\n12,\n"},
            "users.csv, row 3, column 'demand': found an empty cell",
        ),
        ({"users": "id,demand\n007,(5)\n"}, "row 2.*0 or more"),
        ({"users": "id,demand\n007,1\n,2\n"}, "row 3, column 'id': the id is empty"),
        ({"users": "id,demand\n"}, "no rows below its header"),
        ({"users": ""}, "users.csv: the file is empty"),
        ({"users": "id,lat,lon\n007,120,50\n"}, "column 'lat': found '120'"),
        ({"level1": "id,fixed_cost\n12,1\n12,2\n"}, "row 3.*is in row 2 already"),
        (
            {"level1": "id,fixed_cost,status\n12,1,maybe\n=A1,1,\n"},
            "found 'maybe'; expected open, closed",
        ),
        ({"customers": "id\n1\n"}, "users could be 'customers.csv' or 'users.csv'"),
        ({"routes": "user,depot,plant,cost\n007,12,North,1\n"}, "either routes or lanes"),
        ({"rate1": 2}, "a table gives the costs of leg 1"),
        ({"columns": {"users.demand": "tons"}}, "no column 'tons'"),
        ({"columns": {"users.weight": "x"}}, "users has id, name, product, demand"),
    ],
)
def test_a_fault_or_a_doubt_is_named_with_its_place(tmp_path, files, message):
    with pytest.raises(tg.InputError, match=message):
        read_with(tmp_path, **files)


def test_a_matrix_may_have_its_ids_anywhere_and_a_column_of_remarks(tmp_path):
    instance = read_with(tmp_path, lanes2="[red],Remarks,depot,North\n8.5,by rail,12,7\n0,,=A1,-\n")
    assert contents(instance) == EXPECTED


def test_doubts_can_be_settled(tmp_path):
    instance = read_with(
        tmp_path,
        columns={"users.demand": "VOLUME", "lanes1.rows": "level1"},
        decimal=",",
        users="id,demand,volume\n12,1,2\n",
        lanes1=",12\n12,1\n",
        level1="id;fixed\n12;1.500\n",
        lanes2="depot,plant,cost\n12,north,1\n",
    )
    assert (instance.demand[0], instance.fixed1[0], instance.cost2[0, 0]) == (2, 1500, 1)


def test_other_code_pages_are_detected(tmp_path):
    towns = ["Москва", "Санкт-Петербург", "Нижний Новгород", "Екатеринбург", "Новосибирск"]
    rows = [["id", "fixed_cost", "x", "y"], *([town, 1, 0, 0] for town in towns)]
    save(tmp_path, dict.fromkeys(("users", "level1", "level2"), rows), encoding="cp1251")
    assert tg.read(tmp_path).labels.ids[0] == tuple(towns)


def test_costs_from_coordinates():
    def place(**fields):
        return {"id": ["a", "b"], "fixed_cost": [1, 1], **fields}

    flat = tg.read_tables(
        users=place(x=[0, 3], y=[0, 4]),
        level1=place(x=[0, 6], y=[0, 8]),
        level2=place(x=[0, 0], y=[1, 8]),
        rate1=2,
        max_lane1=9,
    )
    assert (flat.cost1.tolist(), flat.cost2[0].tolist()) == ([[0, np.inf], [10, 10]], [1, 8])
    globe = place(Latitude=[0, 90], Longitude=[179, 0]), place(lat=[0, 0], lng=[-179, -1])
    degree = 6371.0088 * math.pi / 180
    instance = tg.read_tables(users=globe[0], level1=globe[1], level2=globe[1])
    np.testing.assert_allclose(instance.cost1, np.array([[2, 180], [90, 90]]) * degree, rtol=1e-7)
    with pytest.raises(tg.InputError, match="no lanes2 table"):
        tg.read_tables(users=globe[0], level1=globe[1], level2=place())


def test_routes_give_the_dense_shape_and_status_is_kept_to(tmp_path):
    instance = tg.read_tables(
        users={"id": [1, 2]},
        level1={"hub": ["a", "b"], "fixed_cost": [1, 50], "status": [None, "Open"]},
        level2={"id": ["p", "q"], "fixed_cost": [1, 0], "status": ["", "CLOSED"]},
        routes=pd.DataFrame(
            {"plant": list("pqp"), "hub": list("aab"), "user": [1.0, 1.0, 2.0], "cost": [3, 0, 4]}
        ),
    )
    assert instance.cost.tolist() == [[[3, 0], [np.inf] * 2], [[np.inf] * 2, [4, np.inf]]]
    assert tg.solve(instance).to_dict()["assignment"] == [["a", "p"], ["b", "p"]]
    assert tg.solve(instance, open2=["q"]).objective == 56


@pytest.mark.parametrize(("module", "extra"), [("polars", "tables"), ("matplotlib", "plot")])
def test_a_missing_extra_gets_its_command(tmp_path, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tg.InputError, match=rf'pip install .*\[{extra}\]"'):
        tg.write_result(tg.solve(tg.read(save(tmp_path, TABLES))), tmp_path / "a.png")
