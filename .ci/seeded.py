"""Prints the sites of seeded runs on backend cpu. Every platform must print the same.

Run it in a folder that has ``examples``.
"""

import logging

import numpy as np

import tuflp_gpu as tg


def on_a_plane(users: int, sites: int) -> tg.Instance:
    homes, places = np.split(np.random.RandomState(1).random_sample((users + sites, 2)), [users])
    first = tg.Distances(1000 * homes, 1000 * places)
    return tg.Instance.from_legs(np.full(sites, 300.0), [0], first, np.zeros((sites, 1)))


logging.disable(logging.WARNING)
geometric = tg.generate("geometric", 600, 120, 20)
RUNS = {
    "tabu search": (geometric, {}),
    "annealing": (geometric, {"parameters": tg.Parameters(search="annealing")}),
    "a count": (geometric, {"sites1": 7, "sites2": 2}),
    "dense costs": (tg.generate("dense", 200, 60, 30), {}),
    "many open sites": (on_a_plane(2000, 800), {}),
    "degrees": (tg.read_tables("examples/island", rate1=0.6, rate2=0.2), {}),
    "products": (tg.read("examples/dairy"), {}),
}
for name, (instance, keywords) in RUNS.items():
    result = tg.solve(instance, seed=3, iterations=25, backend="cpu", **keywords)
    print(name, result.open1.tolist(), result.open2.tolist(), f"{result.objective:.9g}")
