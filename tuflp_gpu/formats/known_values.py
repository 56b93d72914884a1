"""A CSV file of optimal or best-known values: an instance's name, and its value, in each row."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from tuflp_gpu.errors import InputError
from tuflp_gpu.support.files import FileError, blaming, quoted, read_bytes, to_utf8

_VALUE_HEADERS = ("value", "objective", "optimum", "optimal", "known", "best", "bestknown", "bks")
_NAME_HEADERS = ("instance", "name", "file", "case", "problem")
_NUMBER = re.compile(r"[-+]?\d+(?:[.,](?P<decimals>\d*))?(?P<exponent>[eE][-+]?\d{1,2})?")
_MAY_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

_Row = tuple[int, list[str]]  # its line, and its cells


class KnownValue(NamedTuple):
    value: float
    rounding: float  # half a unit of its last decimal


class KnownValues:
    def __init__(self, path: Path) -> None:
        self._path = path
        with blaming(path):
            rows = _rows(to_utf8(read_bytes(path)).decode(errors="replace"))
            first, self._name, self._value = _layout(rows)
        self._rows = [row for row in rows[first:] if self._cell(row, self._value)]

    def of(self, instance: Path) -> KnownValue | None:
        """By the file's path, its name, or its name without an ending; whichever is listed."""
        for key in (_whole, _name, _stem):
            wanted = key(str(instance))
            rows = [row for row in self._rows if key(self._cell(row, self._name)) == wanted]
            values = list(map(self._value_in, rows))
            if len({own.value for own in values}) > 1:
                lines = " and ".join(str(line) for line, _ in rows)
                raise FileError(self._path, f"{instance} has different values", f"lines {lines}")
            if values:
                return values[0]
        return None

    @staticmethod
    def _cell(row: _Row, column: int) -> str:
        return row[1][column] if column < len(row[1]) else ""

    def _value_in(self, row: _Row) -> KnownValue:
        text = self._cell(row, self._value)
        match = _NUMBER.fullmatch(text)
        if not match or _MAY_BE_GROUPED.fullmatch(text):
            cause = f"found {quoted(text)}; expected a number such as 1234.5, without separators"
            raise FileError(self._path, cause, f"line {row[0]}")
        decimals = 0 if match["exponent"] else len(match["decimals"] or "")
        return KnownValue(float(text.replace(",", ".")), 0.5 * 10.0**-decimals if decimals else 0)


def _whole(path: str) -> str:
    return PureWindowsPath(path).as_posix()


def _name(path: str) -> str:
    return PureWindowsPath(path).name


def _stem(path: str) -> str:
    """Only an ending of letters is cut, as E10.1 and E10.2 are two instances."""
    return re.sub(r"(\.[A-Za-z]+)+$", "", _name(path))


def _rows(text: str) -> list[_Row]:
    """Those with two cells or more. A comma beside another separator is a decimal comma."""

    def split_by(separator: str) -> list[_Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        return [row for row in rows if sum(map(bool, row[1])) >= 2]

    try:
        return max(map(split_by, "\t;|,"), key=len)
    except csv.Error as error:
        raise InputError(f"it is not valid CSV: {error}") from None


def _layout(rows: list[_Row]) -> tuple[int, int, int]:
    """The first row of data, the column of names, and that of values."""
    if not rows:
        raise InputError("it has no rows such as: cap71,932615.75")
    for index, (_, cells) in enumerate(rows):
        titles = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
        values = [titles.index(own) for own in _VALUE_HEADERS if own in titles]
        if values:
            names = [titles.index(own) for own in _NAME_HEADERS if own in titles]
            others = [k for k, title in enumerate(titles) if title and k != values[0]]
            return index + 1, [*names, *others, 0][0], values[0]
    filled = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell})
    if len(filled) != 2:
        raise InputError("it has more than two columns, and none with the header 'value'")
    return 0, filled[0], filled[1]
