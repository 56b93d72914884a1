"""Networks with capacities, beside a whole flow model in HiGHS at the same time limit."""

from __future__ import annotations

import math
from collections.abc import Iterator

from bench.cases import Cases
from bench.large import solve_row
from bench.measure import Row, run_python

# The model that a planner would write: sites, and the flows of both legs.
_WHOLE_MODEL = """
import json, sys
import numpy as np, scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
import tuflp_gpu as tg
own = tg.read(sys.argv[1])
m, n1, n2, demand = own.m, own.n1, own.n2, own.demand
held = np.minimum(own.labels.capacities, demand.sum())
at1, into1 = sp.kron(demand[None], sp.eye(n1)), sp.kron(sp.eye(n1), np.ones((1, n2)))
rows = sp.block_array([
    [sp.kron(sp.eye(m), np.ones((1, n1))), None, None, None],
    [at1, -into1, None, None],
    [at1, None, -sp.diags(held[:n1]), None],
    [None, sp.kron(np.ones((1, n1)), sp.eye(n2)), None, -sp.diags(held[n1:])],
    [sp.eye(m * n1), None, -sp.kron(np.ones((m, 1)), sp.eye(n1)), None],
])
upper = np.arange(rows.shape[0]) < m
lower = np.where(np.arange(rows.shape[0]) < m + n1, upper, -np.inf)
lanes = (demand[:, None] * own.cost1).ravel()
costs = np.concatenate([lanes, own.cost2.ravel(), own.fixed1, own.fixed2])
sites = np.arange(len(costs)) >= len(costs) - n1 - n2
found = milp(costs, constraints=LinearConstraint(rows, lower, upper), integrality=sites,
             bounds=Bounds(0, np.where(sites, 1, np.inf)),
             options={"time_limit": float(sys.argv[2])})
print(json.dumps({"objective": found.fun}))
"""
_MORE = {"region-2000-100-12-1": ("single", 60), "region-20000-300-30-1": ("split", 120)}


def capacities(cases: Cases, seeds: int) -> Iterator[Row]:
    """Whole processes, from tables. The memory is that of the largest of them."""
    runs = [
        (name, "single" if kind == "single" else "split", limit, reference)
        for kind in ("capacitated", "split", "single")
        for name, (reference, limit) in cases.references(kind).items()
    ]
    known = {name: reference for name, _, _, reference in runs}
    runs += [(name, *own, known.get(name)) for name, own in _MORE.items() if cases.wanted(name)]
    for name, mode, limit, reference in runs if cases.folder.is_dir() else ():
        folder = cases.capacitated_folder(name)
        run = cases.run_solve(folder, "--capacities", mode, "--time-limit", limit)
        rival = None
        if mode == "split" and reference:
            rival = run_python("-c", _WHOLE_MODEL, folder, limit).output["objective"] or math.inf
        row = solve_row(name, limit, reference, run)
        yield row | {"mode": mode, "whole model, % over": rival and 100 * (rival / reference - 1)}
