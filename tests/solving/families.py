"""Seeded families of instances. In ``FAMILIES``, level 2 decides which level-1 sites are of use."""

import numpy as np

import tuflp_gpu as tg


def distances(some, others):
    return np.linalg.norm(some[:, None] - others, axis=2)


def on_a_map(seed, m, n1, n2, fixed, rate2, suppliers=None, longest=None):
    """``fixed`` has each level's fixed cost for a unit of all demand. A depot may have only a few
    ``suppliers``, and a user only lanes up to the ``longest``."""
    rng = np.random.default_rng(seed)
    rng.random(60)
    users, depots, plants = (rng.random((count, 2)) * 1000 for count in (m, n1, n2))
    demand = rng.lognormal(0, 0.5, m)
    rng.random(n2)
    trunk = rate2 * distances(depots, plants)
    if suppliers:
        trunk[rng.random((n1, n2)).argsort(1).argsort(1) >= suppliers] = np.inf
    fixed1, fixed2 = (
        demand.sum() * each * rng.uniform(0.7, 1.3, count)
        for each, count in zip(fixed, (n1, n2), strict=True)
    )
    first = tg.Distances(users, depots, longest=longest)
    return tg.Instance.from_legs(fixed1, fixed2, first, trunk, demand)


def contracts(seed, m, n1, n2):
    """Each depot can draw on three plants."""
    return on_a_map(seed, m, n1, n2, (0.4, 15), 0.1, suppliers=3)


def sole(seed, m, n1, n2):
    """Each depot has one supplier."""
    return on_a_map(seed, m, n1, n2, (3, 15), 0.2, suppliers=1)


def galaxy(seed, m, n1, n2):
    """Cheap depots, each tied to one expensive plant."""
    return on_a_map(seed, m, n1, n2, (0.5, 60), 0, suppliers=1)


def trunks(seed, m, n1, n2):
    """The second leg costs more for each km than the first."""
    return on_a_map(seed, m, n1, n2, (3, 15), 1.5)


def uniform(seed, m, n1, n2):
    """Independent random costs on both legs."""
    rng = np.random.default_rng(seed)
    fixed = m * rng.uniform(0.7, 1, n1), m * rng.uniform(2.5, 3, n2)
    legs = rng.uniform(2, 125, (m, n1)), rng.uniform(1, 125, (n1, n2))
    return tg.Instance.from_legs(*fixed, *legs)


def as_dense(instance):
    routes = instance.cost1[:, :, None] + instance.cost2
    return tg.Instance(instance.fixed1, instance.fixed2, instance.demand[:, None, None] * routes)


FAMILIES = (contracts, sole, galaxy, trunks, uniform)
