"""What several test modules share."""

import numpy as np
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle

# Its tree is too large for a default run, so the search does not end early.
MEDIUM = tg.generate("dense", 80, 30, 14)


@st.composite
def restricted(draw):
    """An instance, solve()'s arguments that fix some of its sites, and the optimum under them."""
    instance = draw(oracle.instances(users=9, sites1=5, sites2=4))
    n = instance.n1 + instance.n2
    status = np.array(draw(st.lists(st.sampled_from([0, 0, 0, 0, 1, -1]), min_size=n, max_size=n)))
    return instance, oracle.fixing(instance, status), oracle.optimum(instance, status)
