"""What several test modules share."""

import numpy as np

import tuflp_gpu as tg
from tests.oracle import assert_close


def gappy(seed, offset=0):
    """A small dense instance whose relaxation leaves a gap."""
    rng = np.random.default_rng(seed)
    fixed = rng.uniform(40, 60, 8), rng.uniform(40, 60, 5)
    return tg.Instance(*fixed, offset + rng.uniform(0, 99, (25, 8, 5)))


def check_proof(instance, optimum, raised, **options):
    raised.clear()
    result = tg.solve(instance, iterations=0, exact=True, backend="cpu", threads=1, **options)
    assert result.status == "optimal" and max(raised) <= optimum + 1e-15 * abs(optimum)
    assert_close(result.objective, optimum)
    return result
