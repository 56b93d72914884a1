"""What the writers and the readers of our own CSV files and workbooks must agree on."""

from __future__ import annotations

import re

ROUTES_SHEET, SITES_SHEET = "Assignments", "Sites"
SITES_HEADER = ("level", "id", "open", "fixed_cost", "users", "load", "cost_of_flipping", "note")

# A spreadsheet runs a cell that starts like this. A negative number is harmless.
_FORMULA = re.compile(r"'*(?!-\d+$)\s*[=+\-@\t\r]")


def continuation(sheet: str, number: int) -> str:
    """The name of the second or a later sheet of a table that one cannot hold."""
    return f"{sheet} (part {number})"


def as_text(text: str) -> str:
    """With a leading quote, if a spreadsheet would run it."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
