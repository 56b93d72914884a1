"""A search of your own on Evaluator's batch calls: many descents at once, with restarts.

Run it as: python examples/own_search.py examples/geometric.txt
"""

import sys

import numpy as np

import tuflp_gpu as tg

instance = tg.read(sys.argv[1])
evaluator, rng = tg.Evaluator(instance), np.random.default_rng(0)
batch = rng.random((256, instance.n1 + instance.n2)) < 0.3
best = np.inf

for _ in range(40):
    now = evaluator.evaluate(batch)
    best = min(best, now.min())
    totals, sites = evaluator.best_moves(batch)
    gaining = totals[:, 0] < now * (1 - 1e-9)
    # A flip has its site twice, which this flips once.
    batch[np.flatnonzero(gaining)[:, None], sites[gaining, 0]] ^= True
    batch[~gaining] = rng.random(batch[~gaining].shape) < 0.3

print(f"{best:.2f} on backend {evaluator.backend}")
