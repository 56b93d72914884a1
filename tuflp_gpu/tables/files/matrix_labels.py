"""A matrix may have one merged word, such as Customer, above the ids of its columns, and another
beside the ids of its rows."""

from __future__ import annotations

from tuflp_gpu.tables.files.unread_cells import Block

Rows = list[list[str | None]]


def fold_into_corner(rows: Rows, header: int, merged: list[Block]) -> int:
    r"""Moves those words, and any title, to the matrix's corner: ``Depot\Customer Cost per unit``.
    Returns the index of the row with the ids; or ``header``, if this is no such matrix."""
    for top in (header, header - 1):
        if (left := _first_labelled_column(rows, top, merged)) is not None:
            title = next(filter(None, rows[top][:left]), "")
            side = _take_side_label(rows, top + 2, left - 2, merged)
            rows[top + 1][left - 1] = f"{side}\\{rows[top][left]} {title}".strip()
            return top + 1
    return header


def _first_labelled_column(rows: Rows, top: int, merged: list[Block]) -> int | None:
    """If one label in this row spans all that the next row holds."""
    spans = [(left, right) for (row, left), (bottom, right) in merged if row == top == bottom]
    spans = [(left, right) for left, right in spans if left > 0]
    if len(spans) != 1 or top + 2 >= len(rows):
        return None
    (left, right), ids = spans[0], rows[top + 1]
    spans_the_ids = all(ids[left : right + 1]) and not any(ids[:left] + ids[right + 1 :])
    return left if spans_the_ids and left < right < len(ids) and rows[top][left] else None


def _take_side_label(rows: Rows, row: int, column: int, merged: list[Block]) -> str:
    """The word of the merged block that begins here, which is emptied; if there is one."""
    if not any(first == (row, column) and last[1] == column for first, last in merged):
        return ""
    label, rows[row][column] = rows[row][column], None
    return label or ""
