"""Numbers as people write them: decimal commas, thousands separators and currency signs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from tuflp_gpu.instance import Floats
from tuflp_gpu.io.files import quoted
from tuflp_gpu.io.tables.table import TYPED, Table
from tuflp_gpu.reporting import log

_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|CAD|AUD|BRL|MXN|kr|zł|Kč"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES})"
_DASHES = ["-", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"]
_SPACERS = "\\s'\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
# One separator before three digits can be either kind: 1,234 or 1.234.
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SAMPLE = 20_000


def _pattern(mark: str) -> str:
    """Numbers with this decimal mark. Groups are of three digits, or of two as in India."""
    group = f"[{_OTHER[mark]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?$"


def _bare(cells: pl.Series) -> pl.Series:
    """Without currency, and with an accountant's brackets as a minus."""
    return (
        cells.str.replace_all("\N{MINUS SIGN}", "-", literal=True)
        .str.replace(rf"^([-+(]?){_CURRENCY}\s*|\s*{_CURRENCY}(\)?)$", "${1}${2}")
        .str.replace(r"^\((.*)\)$", "-${1}")
    )


def _marks_shown(cells: pl.Series) -> list[tuple[int, str]]:
    """For each decimal mark, how many cells make sense only with it; the likelier comes first."""
    point, comma = (cells.str.contains(_pattern(mark)) for mark in ".,")
    counts = [(int((point & ~comma).sum()), "."), (int((comma & ~point).sum()), ",")]
    return sorted((count for count in counts if count[0]), reverse=True)


class Numerals:
    """A column's own cells show its decimal mark. If they cannot, the other numbers do."""

    def __init__(self, tables: Sequence[tuple[Table, Sequence[int]]], decimal: str | None) -> None:
        self._tables, self._decimal = tables, decimal

    def read(self, table: Table, columns: Sequence[int], blank: float | None = None) -> Floats:
        """``(columns, rows)``. An empty cell or a dash is ``blank``, or without that an error."""
        parts = [table.columns[column] for column in columns]
        if all(part.dtype.is_numeric() for part in parts):
            cells = pl.concat([part.cast(pl.Float64) for part in parts])
            values, empty = cells, cells.is_null()
        else:
            cells = pl.concat([_as_text(part) for part in parts])
            empty = cells.is_null() | cells.is_in(_DASHES)
            values = self._parse(table, columns, cells, empty)
        numbers = values.to_numpy(writable=True)
        wrong = ~(numbers > -np.inf)
        if blank is not None:
            wrong &= ~empty.to_numpy()
            numbers[empty.to_numpy()] = blank
        for position in np.flatnonzero(wrong)[:1].tolist():
            row, column = _locate(table, columns, position)
            found = quoted(text) if (text := table.cell(row, column)) else "an empty cell"
            raise table.fault(row, column, f"found {found}; expected a number")
        return numbers.reshape(len(columns), -1)

    def _parse(
        self, table: Table, columns: Sequence[int], cells: pl.Series, empty: pl.Series
    ) -> pl.Series:
        direct = cells.cast(pl.Float64, strict=False)
        if self._decimal != "," and direct.null_count() == empty.sum():
            shown = _marks_shown(cells.head(_SAMPLE))
            if shown or not cells.str.contains(_EITHER).any():
                return direct
        # A column has far fewer different cells than rows, as a rule.
        distinct = cells.drop_nulls().unique(maintain_order=True)
        self._check_one_currency(table, columns, cells, distinct)
        bare = _bare(distinct)
        mark = self._mark(table, columns, cells, distinct, bare)
        digits = bare.str.replace_all(f"[{_OTHER[mark]}{_SPACERS}]", "").str.replace(",", ".")
        literal = distinct.str.contains(f"^{TYPED}|^(?i:inf|infinity)$")
        digits = distinct.str.strip_prefix(TYPED).zip_with(literal, digits)
        valid = literal | bare.str.contains(_pattern(mark))
        numbers = digits.filter(valid).cast(pl.Float64, strict=False)
        return cells.replace_strict(
            distinct.filter(valid), numbers, default=None, return_dtype=pl.Float64
        )

    def _check_one_currency(
        self, table: Table, columns: Sequence[int], cells: pl.Series, distinct: pl.Series
    ) -> None:
        signs = distinct.str.extract(f"({_CURRENCY})").zip_with(
            _bare(distinct) != distinct, pl.Series([None], dtype=pl.String)
        )
        if len(found := signs.drop_nulls().unique(maintain_order=True)) > 1:
            position = cells.index_of(distinct.filter(signs == found[1])[0]) or 0
            cause = f"this is in {found[1]}, and earlier cells are in {found[0]}; use one currency"
            raise table.fault(*_locate(table, columns, position), cause)

    def _mark(
        self,
        table: Table,
        columns: Sequence[int],
        cells: pl.Series,
        distinct: pl.Series,
        bare: pl.Series,
    ) -> str:
        if self._decimal:
            return self._decimal
        if shown := _marks_shown(bare):
            return shown[0][1]
        unclear = distinct.filter(bare.str.contains(_EITHER))
        if len(unclear) == 0:
            return "."
        example = str(unclear[0])
        used = "," if "," in example else "."
        row, column = _locate(table, columns, cells.index_of(example) or 0)
        mark = self._mark_elsewhere(table)
        if mark is None and (table.separator, used) not in (
            (";", "."),
            ("\t", ","),
            ("|", ","),
            ("", ","),
        ):
            mark = "," if table.separator == ";" else "."
        if mark is None:
            raise table.fault(
                row,
                column,
                f"in {quoted(example)}, {used!r} could mark decimals or thousands; "
                "say which marks decimals, with --decimal . or --decimal ,",
            )
        if (mark, used) != (".", "."):
            role = "decimals" if mark == used else "thousands"
            said = table.fault(
                row, column, f"{used!r} in {quoted(example)} is taken to mark {role}"
            )
            log.info("%s; --decimal changes that.", said)
        return mark

    def _mark_elsewhere(self, own: Table) -> str | None:
        """What the table's other numbers show, or else those of files that were saved like it."""
        for alike in (lambda table: table is own, lambda table: table.separator == own.separator):
            marks = set(self._marks_of(pair for pair in self._tables if alike(pair[0])))
            if marks:
                return marks.pop() if len(marks) == 1 else None
        return None

    def _marks_of(self, tables: Iterable[tuple[Table, Sequence[int]]]) -> Iterable[str]:
        for table, columns in tables:
            for column in columns[:50]:
                if (cells := table.columns[column]).dtype == pl.String:
                    yield from (mark for _, mark in _marks_shown(_bare(cells.head(_SAMPLE))))


def _as_text(cells: pl.Series) -> pl.Series:
    return cells if cells.dtype == pl.String else TYPED + cells.cast(pl.String)


def _locate(table: Table, columns: Sequence[int], position: int) -> tuple[int, int]:
    which, row = divmod(position, len(table.row_numbers))
    return row, columns[which]
