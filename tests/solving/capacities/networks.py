"""Seeded networks with capacities, and their optima."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
import scipy.spatial
from scipy.optimize import Bounds, LinearConstraint, milp

import tuflp_gpu as tg
from tests import oracle


def network(seed, m=6, n1=4, n2=3, forbidden=0.15):
    """With zero demands, zero and missing capacities, forbidden lanes, counts and exact fits."""
    random = np.random.default_rng(seed)
    shape = random.choice(["legs", "legs", "dense", "one level", "sparse"])
    n2 = 1 if shape == "one level" else n2
    demand = random.integers(1, 9, m) * (random.random(m) > 0.15)

    def costs(*size):
        return np.where(random.random(size) < forbidden, np.inf, random.integers(0, 20, size))

    limits = [
        random.choice(
            [0, np.inf, demand[:2].sum(), *np.ceil(demand.sum() * np.array([1.5, 2, 2.5, 3]) / n)],
            n,
        )
        for n in (n1, n2)
    ]
    fixed = [random.integers(-3, 60, n).astype(float) for n in (n1, n2)]
    ids = [
        tuple(f"{kind}{k}" for k in range(n)) for kind, n in zip("udp", (m, n1, n2), strict=True)
    ]
    cost1, cost2 = costs(m, n1), costs(n1, n2)
    if shape == "one level":
        fixed[1], limits[1], cost2, ids[2] = [0], [np.inf], np.zeros((n1, 1)), ("",)
    labels = tg.Labels(tuple(ids), capacities=np.concatenate(limits))
    rest = {"sites1": [None, None, n1 - 1, (None, n1 - 1), (2, None)][seed % 5]}
    rest["status"] = np.append(random.choice([0] * 8 + [1], n1), np.zeros(n2))
    if shape == "dense":
        return tg.Instance(*fixed, costs(m, n1, n2), labels=replace(labels, demand=demand), **rest)
    if shape == "sparse":
        cost1 = scipy.sparse.coo_array((cost1[cost1 < np.inf], np.nonzero(cost1 < np.inf)), (m, n1))
    return tg.Instance.from_legs(*fixed, cost1, cost2, demand, labels=labels, **rest)


def demand_of(instance):
    return instance.demand if instance.labels.demand is None else instance.labels.demand


def optimum(instance, mode, unserved):
    """Variables: routes, lanes, sites, and the shares that are left out."""
    costs, demand, (m, n1, n2) = (
        oracle.all_costs(instance),
        demand_of(instance),
        (instance.m, instance.n1, instance.n2),
    )
    ends = np.cumsum([costs.size, m * n1, n1 + n2, m])
    x, lane, y, out = np.split(np.arange(ends[-1]), ends[:-1])
    x, lane, rows = x.reshape(costs.shape), lane.reshape(m, n1), []

    def row(low, high, *terms):
        rows.append((own := np.zeros(ends[-1]), low, high))
        for columns, factor in terms:
            own[columns] += factor

    for i in range(m):
        row(1, 1, (lane[i], 1), (out[i], 1))
        for j in range(n1):
            row(0, 0, (x[i, j], 1), (lane[i, j], -1))
    for site, limit in enumerate(instance.labels.capacities):
        through = x[:, site] if site < n1 else x[:, :, site - n1]
        for i in range(m):
            row(-np.inf, 0, (through[i], 1), (y[site], -1))
        if mode and limit < np.inf:
            row(-np.inf, limit, (through, demand[:, None]))
    fewest, most = instance.sites1 or (0, 0)
    row(fewest or 0, most or n1, (y[:n1], 1))
    objective = np.concatenate(
        [
            np.nan_to_num(costs.ravel(), posinf=0),
            0 * lane.ravel(),
            instance.fixed1,
            instance.fixed2,
            (unserved or 0) * demand,
        ]
    )
    lower, upper, whole = np.zeros((3, ends[-1])) + np.array([[0], [1], [0]])
    upper[x[costs == np.inf]], upper[out], lower[y] = 0, unserved is not None, instance.status > 0
    whole[y], whole[lane] = 1, mode == "single"
    found = milp(
        objective,
        constraints=LinearConstraint(*map(np.array, zip(*rows, strict=True))),
        integrality=whole,
        bounds=Bounds(lower, upper),
        options={"mip_rel_gap": 0},
    )
    return found.fun if found.success else math.inf


def region(seed, m, n1, n2, room, longest=None):
    random = np.random.default_rng(seed)
    users, depots, plants = (random.random((count, 2)) * 100 for count in (m, n1, n2))
    demand = random.integers(1, 20, m).astype(float)
    shares = np.append(room / n1 * random.uniform(0.6, 1.4, n1), np.full(n2, 3 / n2))
    return tg.Instance.from_legs(
        random.integers(3000, 6000, n1),
        random.integers(8000, 12000, n2),
        tg.Distances(users, depots, longest=longest),
        0.3 * np.linalg.norm(depots[:, None] - plants, axis=2),
        demand,
        labels=tg.Labels(
            (range(m), range(n1), range(n2)), capacities=(demand.sum() * shares).round()
        ),
    )
