"""Independent answers, from the problem's definition alone, and instances to ask them about."""

import itertools
import math

import numpy as np
from hypothesis import strategies as st

import tuflp_gpu as tg


def all_costs(instance):
    if instance.cost is not None:
        return np.array(instance.cost)
    unit = instance.cost1[:, :, None] + instance.cost2[None]
    allowed = np.isfinite(unit)
    return np.where(allowed, instance.demand[:, None, None] * np.where(allowed, unit, 0), np.inf)


def totals(instance, batch):
    cost, n1 = all_costs(instance), instance.n1
    fixed = np.concatenate([instance.fixed1, instance.fixed2])
    batch, answers = np.asarray(batch, dtype=bool), []
    if cost.size < 500 and len(batch):  # then all at once is quicker
        pairs = batch[:, None, :n1, None] & batch[:, None, None, n1:]
        served = np.where(pairs, cost, np.inf).min(axis=(2, 3))
        terms = np.hstack([np.where(batch, fixed, 0), served])
        return np.array(list(map(math.fsum, terms.tolist())))
    for bits in batch:
        served = cost[:, bits[:n1]][:, :, bits[n1:]].min(axis=(1, 2), initial=np.inf)
        answers.append(math.fsum([*fixed[bits], *served]))
    return np.array(answers)


def flipped(bits, *sites):
    changed = np.array(bits, dtype=bool)
    changed[list(sites)] ^= True
    return changed


def bits_of(instance, open1, open2):
    return np.concatenate(
        [np.isin(np.arange(instance.n1), open1), np.isin(np.arange(instance.n2), open2)]
    )


def fixing(instance, status):
    """solve()'s arguments that keep sites open (1) and closed (-1)."""
    return {
        f"{verb}{level}": np.flatnonzero(marks == mark)
        for verb, mark in (("open", 1), ("close", -1))
        for level, marks in enumerate(np.split(status, [instance.n1]), 1)
    }


def optimum(instance, status=None):
    """By brute force; ``status`` is 1 or -1 for sites that must be open or closed."""
    status = instance.status if status is None else status
    choices = [{1: [1], -1: [0], 0: [0, 1]}[mark] for mark in status]
    return totals(instance, list(itertools.product(*choices))).min()


def highs_optimum(instance, nearest=None, counts=()):
    """The integer programme, written apart from the product's. Users may keep to their ``nearest``
    depots; ``counts`` is the fewest and the most open sites of each level."""
    import highspy

    cost, n1 = all_costs(instance), instance.n1
    if nearest:
        cheapest = cost.min(axis=2, keepdims=True)
        cost[np.broadcast_to(cheapest > np.sort(cheapest, axis=1)[:, [nearest]], cost.shape)] = (
            np.inf
        )
    users, j1, j2 = np.nonzero(np.isfinite(cost))
    n, highs = n1 + instance.n2, highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0)
    prices = np.concatenate([instance.fixed1, instance.fixed2, cost[users, j1, j2]])
    highs.addCols(len(prices), prices, np.zeros(len(prices)), np.ones(len(prices)), 0, [], [], [])
    highs.changeColsIntegrality(n, np.arange(n), np.ones(n, dtype=np.uint8))
    rows = {}
    for column, route in enumerate(zip(users.tolist(), j1.tolist(), j2.tolist(), strict=True), n):
        for site in (None, route[1], n1 + route[2]):
            rows.setdefault((route[0], site), []).append(column)
    for (_, site), columns in rows.items():
        if site is None:
            highs.addRow(1, 1, len(columns), columns, [1] * len(columns))
        else:
            highs.addRow(-np.inf, 0, len(columns) + 1, [site, *columns], [-1] + [1] * len(columns))
    for sites, limits in zip((range(n1), range(n1, n)), counts, strict=False):
        highs.addRow(*limits, len(sites), list(sites), [1] * len(sites))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=0, equal_nan=False)


def assert_consistent(instance, result):
    """The result's sites, routes and costs all tell the same story."""
    bits = bits_of(instance, result.open1, result.open2)
    j1, j2 = result.assignment.T
    assert bits[j1].all() and bits[instance.n1 + j2].all()
    assert_close(result.objective, totals(instance, [bits])[0])
    routes = all_costs(instance)[np.arange(instance.m), j1, j2]
    assert_close(result.service_cost, math.fsum(routes))


KINDS = ("plain", "ties", "tiny", "huge", "never", "forbidden", "negative")


def random_instance(seed, m, n1, n2, legs, kind="plain"):
    rng = np.random.default_rng(seed)

    def costs(*shape, lane=True):
        values = rng.integers(0, 4, shape) * 1.0 if kind == "ties" else rng.uniform(1, 100, shape)
        values *= {"tiny": 1e-11, "huge": 1e10}.get(kind, 1)
        values -= 30 * (kind == "negative")
        if kind == "zero":
            values *= rng.random(shape) < 0.4
        if kind == "signed zeros":
            values = rng.choice([-0.0, 0.0, 1.0, -1.0], shape)
        if kind == "cancelling":  # optima of about 0
            values = rng.integers(-1, 4, shape) / 2
        if kind in ("never", "forbidden"):
            values[rng.random(shape) < (0.3 if lane else 0.1)] = 1e30 if kind == "never" else np.inf
        return values

    fixed = costs(n1, lane=False), costs(n2, lane=False)
    if not legs:
        return tg.Instance(*fixed, costs(m, n1, n2))
    demand = rng.integers(0, 4, m) * rng.uniform(0.5, 1.5, m) ** (kind != "ties")
    return tg.Instance.from_legs(*fixed, costs(m, n1), costs(n1, n2), demand)


def local_instance(seed, m, n1, n2, legs=True):
    """Whole distances between points, and cheap depots: many open, and each serves a few users."""
    rng = np.random.default_rng(seed)
    homes, depots, plants = (rng.uniform(0, 200, (count, 2)) for count in (m, n1, n2))
    cost1 = np.linalg.norm(homes[:, None] - depots, axis=2).round()
    cost2 = (np.linalg.norm(depots[:, None] - plants, axis=2) / 4).round()
    fixed = rng.integers(10, 30, n1), rng.integers(100, 300, n2)
    instance = tg.Instance.from_legs(*fixed, cost1, cost2)
    return instance if legs else tg.Instance(*fixed, all_costs(instance))


def random_batch(seed, rows, instance):
    """Solutions of every density, from nearly all closed to nearly all open."""
    rng = np.random.default_rng(seed)
    return rng.random((rows, instance.n1 + instance.n2)) < rng.uniform(0.05, 0.95, (rows, 1))


seeds = st.integers(0, 2**32 - 1)


def instances(users=12, sites1=7, sites2=5):
    sizes = (st.integers(1, most) for most in (users, sites1, sites2))
    return st.builds(random_instance, seeds, *sizes, st.booleans(), st.sampled_from(KINDS))
