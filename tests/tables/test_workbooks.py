"""Each kind of workbook reads like CSV, and none takes a broken cell for a missing lane."""

import math
import re
import tracemalloc
import zipfile
from functools import partial
from typing import NamedTuple
from xml.sax.saxutils import escape

import pytest
import xlsxwriter
import xlwt

import tuflp_gpu as tg
from tests.tables.awkward_network import EXPECTED, MATRICES, contents

ERROR, UNCALCULATED, EMPTY_TEXT = object(), object(), object()


class Merged(NamedTuple):
    value: object
    down: int = 0
    across: int = 0


def cells_of(rows):
    return [(i, j, c) for i, row in enumerate(rows) for j, c in enumerate(row) if c is not None]


def write_xlsx(path, tables, rewrite=lambda xml: xml):
    results = {ERROR: "#N/A", UNCALCULATED: "", EMPTY_TEXT: "empty"}
    with xlsxwriter.Workbook(path, {"strings_to_formulas": False}) as book:
        for name, rows in tables.items():
            sheet = book.add_worksheet(name)
            for row, column, cell in cells_of(rows):
                if cell in results:
                    sheet.write_formula(row, column, "=Z9", None, results[cell])
                elif isinstance(cell, Merged):
                    value, down, across = cell
                    sheet.merge_range(row, column, row + down, column + across, value)
                else:
                    sheet.write(row, column, cell)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in members.items():
            sheet = "worksheets/" in name
            archive.writestr(name, rewrite(xml.replace(">empty<", "><")) if sheet else xml)


def prefixed(xml):
    return re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x=")


def type_before_place(xml):
    return re.sub(r'<c (r="\w+") (t="\w+")', r"<c \2 \1", xml)


def without_following_places(xml):
    return re.sub(r'<c r="[AC]\d+"', "<c", xml).replace('<row r="5"', "<row")


def write_xls(path, tables):
    book = xlwt.Workbook()
    for name, rows in tables.items():
        sheet = book.add_sheet(name)
        for row, column, cell in cells_of(rows):
            if cell is ERROR:
                sheet.row(row).set_cell_error(column, "#N/A!")
            elif isinstance(cell, Merged):
                sheet.write_merge(row, row + cell.down, column, column + cell.across, cell.value)
            else:
                sheet.write(row, column, xlwt.Formula("Z9") if cell is EMPTY_TEXT else cell)
    book.save(path)


def ods_cell(cell):
    if isinstance(cell, Merged):
        span = 'table:number-rows-spanned="{}" table:number-columns-spanned="{}"'
        return ods_cell(cell.value).replace(
            " ", f" {span.format(cell.down + 1, cell.across + 1)} ", 1
        )
    formula = 'table:formula="of:=[.Z9]"'
    error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    attributes, shown = {
        None: ("", None),
        ERROR: (f"{formula} {error}", "#N/A"),
        UNCALCULATED: (formula, None),
        EMPTY_TEXT: (formula, ""),
    }.get(cell, ('office:value-type="string"', cell))
    if isinstance(cell, int | float):
        attributes = f'office:value-type="float" office:value="{cell}"'
    text = "" if shown is None else f"<text:p>{escape(str(shown))}</text:p>"
    return f"<table:table-cell {attributes}>{text}</table:table-cell>"


def write_ods(path, tables):
    def row(cells):
        return f"<table:table-row>{''.join(map(ods_cell, cells or [None]))}</table:table-row>"

    sheets = "".join(
        f'<table:table table:name="{name}">{"".join(map(row, rows))}</table:table>'
        for name, rows in tables.items()
    ).replace(2 * row([]), row([]).replace(">", ' table:number-rows-repeated="2">', 1))
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    calc = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces} xmlns:calcext="{calc}"><office:body>'
            f"<office:spreadsheet>{sheets}</office:spreadsheet></office:body>"
            "</office:document-content>",
        )


WRITERS = {
    "xlsx": write_xlsx,
    "xlsx with prefixes": partial(write_xlsx, rewrite=prefixed),
    "xlsx with type before place": partial(write_xlsx, rewrite=type_before_place),
    "xlsx without following places": partial(write_xlsx, rewrite=without_following_places),
    "ods": write_ods,
    "xls": write_xls,
}


def read_with_gap(path, form, gap):
    """The lane from user 007 to depot =A1 is the one that is missing."""
    header, first, *rest = MATRICES["lanes1"]
    WRITERS[form](path, MATRICES | {"lanes1": [[], [], header, [*first[:2], gap], *rest]})
    return tg.read(path)


@pytest.mark.parametrize("gap", [None, EMPTY_TEXT], ids=["empty", "a formula that gives nothing"])
@pytest.mark.parametrize("form", WRITERS)
def test_each_kind_of_workbook_gives_the_same_instance(tmp_path, form, gap):
    assert contents(read_with_gap(tmp_path / "book", form, gap)) == EXPECTED


@pytest.mark.parametrize("form", WRITERS)
def test_an_error_value_is_not_taken_for_a_missing_lane(tmp_path, form):
    with pytest.raises(tg.InputError, match="sheet 'lanes1', row 4, column '=A1': found '#N/A'"):
        read_with_gap(tmp_path / "book", form, ERROR)


@pytest.mark.parametrize("form", [form for form in WRITERS if form != "xls"])
def test_an_uncalculated_formula_is_not_taken_for_a_missing_lane(tmp_path, form):
    with pytest.raises(tg.InputError, match=r"row 4, column '=A1'.*formula with no saved value"):
        read_with_gap(tmp_path / "book", form, UNCALCULATED)


@pytest.mark.parametrize("form", ["xlsx", "ods", "xls"])
def test_a_merged_value_counts_for_each_lane_that_it_covers(tmp_path, caplog, form):
    lanes1 = [[None, "12", "=A1"], ["007", Merged(4, across=1)], ["12", Merged(5, down=1), 6]]
    lanes1 += [["Zoë, Ltd", None, None]]
    lanes2 = [["depot", "plant", "cost"], [Merged("12", down=1), "North", 1], [None, "[red]", 2]]
    WRITERS[form](tmp_path / "book", MATRICES | {"lanes1": lanes1, "lanes2": lanes2})
    instance = tg.read(tmp_path / "book")
    assert instance.cost1.tolist() == [[4, 4], [5, 6], [5, math.inf]]
    assert instance.cost2.tolist() == [[1, 2], [math.inf, math.inf]]
    assert "sheet 'lanes1', row 2: a merged cell" in caplog.text


@pytest.mark.parametrize("form", ["xlsx", "ods", "xls"])
def test_cells_that_are_merged_for_looks_change_nothing(tmp_path, caplog, form):
    users = [[Merged("Our customers", across=3)]]
    for name, demand in MATRICES["users"]:
        users += [[Merged(name, 1, 1), None, Merged(demand, 1, 1)], []]
    WRITERS[form](tmp_path / "book", MATRICES | {"users": users})
    assert contents(tg.read(tmp_path / "book")) == EXPECTED and "merged" not in caplog.text.replace(
        str(tmp_path), ""
    )


@pytest.mark.parametrize("form", ["xlsx", "ods", "npz"])
def test_a_damaged_name_in_an_archive_is_one_error_with_the_file(tmp_path, form):
    path = tmp_path / f"a.{form}"
    if form == "npz":
        tg.write(tg.generate("geometric", 2, 2, 2), path)
    else:
        WRITERS[form](path, MATRICES)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("été", "")
    path.write_bytes(path.read_bytes().replace("été".encode(), b"\xff" * 5))
    for read in (tg.read, lambda path: tg.read_tables(users=path)):
        with pytest.raises(tg.InputError, match=rf"a\.{form}: .* damaged"):
            read(path)


def test_damage_that_only_the_search_for_error_cells_meets_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("xlrd.open_workbook", lambda **options: [][0])
    with pytest.raises(tg.InputError, match="book: the workbook is damaged"):
        read_with_gap(tmp_path / "book", "xls", None)


def test_a_binary_workbook_is_refused_with_what_to_do(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsb", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.bin", "")
    with pytest.raises(tg.InputError, match=r"a\.xlsb: .*save it as \.xlsx"):
        tg.read(tmp_path / "a.xlsb")


def with_extra_cell(path, write, **options):
    """The last sheet gets it."""
    with xlsxwriter.Workbook(path, options | {"strings_to_formulas": False}) as book:
        for name, rows in MATRICES.items():
            sheet = book.add_worksheet(name)
            for row, column, cell in cells_of(rows):
                sheet.write(row, column, cell)
        write(book, sheet)
    return path


@pytest.mark.parametrize("inline_texts", [False, True])
@pytest.mark.parametrize("place", ["XFD1048576", "A1048576"])
def test_a_stray_space_far_down_a_sheet_changes_nothing(tmp_path, place, inline_texts):
    path = with_extra_cell(
        tmp_path / "a.xlsx", lambda _, sheet: sheet.write(place, " "), constant_memory=inline_texts
    )
    tracemalloc.start()
    found = contents(tg.read(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == EXPECTED and peak < 30e6


def ods_with_far_cell(path, text):
    write_ods(near := path.with_name("near.ods"), MATRICES)
    gap = '<table:table-row table:number-rows-repeated="1048000">'
    gap += "<table:table-cell/></table:table-row>"
    row = f'<table:table-cell table:number-columns-repeated="16000"/>{ods_cell(text)}'
    ending = f"{gap}<table:table-row>{row}</table:table-row></table:table>"
    with zipfile.ZipFile(near) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).decode().replace("</table:table>", ending, 1))
    return path


def test_a_far_cell_of_an_ods_is_passed_over_if_blank_and_else_named(tmp_path):
    assert contents(tg.read(ods_with_far_cell(tmp_path / "a.ods", " "))) == EXPECTED
    with pytest.raises(tg.InputError, match="column 16001 of sheet 'users' lies far"):
        tg.read(ods_with_far_cell(tmp_path / "b.ods", "x"))


def test_a_value_far_from_the_table_is_named(tmp_path):
    path = with_extra_cell(tmp_path / "a.xlsx", lambda _, sheet: sheet.write("XFD1048576", "x"))
    with pytest.raises(tg.InputError, match="cell XFD1048576"):
        tg.read(path)


def test_a_number_that_is_too_large_for_a_duration_is_named(tmp_path):
    def write(book, sheet):
        sheet.write_number("H2", 1e15, book.add_format({"num_format": "[h]:mm"}))

    with pytest.raises(tg.InputError, match="row 2: a number is too large for its format"):
        tg.read(with_extra_cell(tmp_path / "a.xlsx", write))
