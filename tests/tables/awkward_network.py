"""A network whose ids are easily misread, in several shapes."""

import csv
import io

import numpy as np

USERS, DEPOTS, PLANTS = ("007", "12", "Zoë, Ltd"), ("12", "=A1"), ("North", "[red]")
DEMAND, FIXED1, FIXED2 = [1500, 2, 0.25], [12000, 1234567.5], [3000, 950]
COST1, COST2 = [[1.5, np.inf], [2.125, 3], [1040.75, 6]], [[7, 8.5], [np.inf, 0]]
EXPECTED = ((USERS, DEPOTS, PLANTS), DEMAND, FIXED1, FIXED2, COST1, COST2)


def long_rows(origins, ends, costs):
    pairs = ((i, j) for i in range(len(origins)) for j in range(len(ends)))
    return [[origins[i], ends[j], costs[i][j]] for i, j in pairs if costs[i][j] < np.inf]


def matrix(origins, ends, costs, gap=None):
    cells = ([gap if cost == np.inf else cost for cost in row] for row in costs)
    return [[None, *ends], *([name, *row] for name, row in zip(origins, cells, strict=True))]


TABLES = {
    "users": [["id", "demand"], *map(list, zip(USERS, DEMAND, strict=True))],
    "level1": [["depot", "fixed_cost"], *map(list, zip(DEPOTS, FIXED1, strict=True))],
    "level2": [["plant", "fixed_cost"], *map(list, zip(PLANTS, FIXED2, strict=True))],
    "lanes1": [["customer", "depot", "cost"], *long_rows(USERS, DEPOTS, COST1)],
    "lanes2": [["depot", "plant", "cost"], *long_rows(DEPOTS, PLANTS, COST2)],
}
MATRICES = TABLES | {
    "lanes1": matrix(USERS, DEPOTS, COST1),
    "lanes2": matrix(PLANTS, DEPOTS, np.transpose(COST2).tolist(), gap="-"),
}


def contents(instance):
    arrays = (instance.demand, instance.fixed1, instance.fixed2, instance.cost1, instance.cost2)
    return (instance.labels.ids, *(array.tolist() for array in arrays))


def save(folder, tables, number=str, header=str, rows=list, encoding="utf-8", **dialect):
    for name, (titles, *body) in tables.items():
        titles = [header(title) if title and titles[0] else title for title in titles]
        body = [[number(c) if isinstance(c, int | float) else c for c in row] for row in body]
        csv.writer(text := io.StringIO(), **dialect).writerows(rows([titles, *body]))
        (folder / f"{name}.csv").write_bytes(text.getvalue().encode(encoding))
    return folder
