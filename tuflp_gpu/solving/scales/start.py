"""A first solution for the zones. From a random one, the first walks would be thousands deep."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.instance import Instance, first_leg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.run import Limits, Run
from tuflp_gpu.solving.scales.scale import Scale
from tuflp_gpu.solving.search.default import DefaultSearch
from tuflp_gpu.solving.search.tabu import Style
from tuflp_gpu.support.logging import STARTING, report_task

_LEVEL2_STEPS = 80


def first_solution(zones: Scale, random: np.random.Generator) -> Bits:
    """Each zone's nearest site, and the level 2 that would be best for those. That is a small
    problem of one level, in which the level-1 sites are the users."""
    constraints, instance = zones.constraints, zones.instance
    n1, n2 = instance.n1, instance.n2
    nearest = first_leg(instance).cheapest(np.where(constraints.supplied, 0, np.inf)).sites
    sites = np.flatnonzero(is_open := np.bincount(nearest, minlength=n1) > 0)
    if n2 == 1:
        return np.append(is_open, True)
    assert instance.cost2 is not None
    upper = Instance.from_legs(
        instance.fixed2,
        [0],
        instance.cost2[sites],
        np.zeros((n2, 1)),
        np.bincount(nearest, instance.demand)[sites],
        status=np.append(constraints.status[n1:], 0),
        sites1=instance.sites2,
    )
    run, data = Run(Constraints(upper), Limits(), 0, 0, None), KernelData(upper)
    run.offer_fallback()
    search = DefaultSearch(data, zones.make_backend(data), run, random, None, 2, Style())
    for step in range(_LEVEL2_STEPS):
        search.step()
        report_task(STARTING, (step + 1) / _LEVEL2_STEPS)
    return np.append(is_open, run.latest().bits[:n2])
