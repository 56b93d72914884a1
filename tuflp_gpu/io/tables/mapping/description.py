"""A Mapping for a reader."""

from __future__ import annotations

from typing import Any

from tuflp_gpu.io.tables.cells import units
from tuflp_gpu.io.tables.mapping import formulas
from tuflp_gpu.io.tables.mapping.model import AMOUNTS, FIELDS, LANES, TableMap


def describe(part: TableMap) -> dict[str, Any]:
    header, fields = part.table.header, []
    for field in (field for field in FIELDS[part.name] if field in part.fields):
        unit = units.describe(header[part[field]]) if field in AMOUNTS else ""
        fields.append(
            {
                "field": field,
                "column": formulas.to_text(part.fields[field], header, " "),
                "unit": unit,
            }
        )
    matrix = None
    if part.is_matrix:
        across = next(end for end in LANES[part.name] if end != part.layout["rows"])
        matrix = f"a matrix of {part.layout.get('holds', 'amount')}s with {across} across"
    return {
        "role": part.name,
        "source": part.table.source,
        "rows": len(part.table.row_numbers),
        "matrix": matrix,
        "fields": fields,
        "left_out": [formulas.label(header, k) for k in part.ignore],
    }


def one_line(part: TableMap) -> str:
    own = describe(part)
    taken = ", ".join(f"{each['field']} = {each['column'][:200]!r}" for each in own["fields"])
    unused = f"not used: {part.table.titles(part.ignore)}" * bool(own["left_out"])
    return (
        f"{part.name}: {own['source']} ({'; '.join(filter(None, (own['matrix'], taken, unused)))})"
    )
