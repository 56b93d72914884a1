"""Chooses how coarse a start pays, from how deep the walks will be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import MAX_SITES, first_leg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.solving.scales.sample import Sample

# Zones, by the open sites, that cost nearly what their users do. Among more sites, errors even out.
MOST_ZONES = 8000
_OPEN_SITES, _ZONES = (5, 20, 50, 130), (1000, 3000, 4000, MOST_ZONES)
# With fewer zones for each open site, a solution says little about the users' own best.
FEWEST_ZONES_A_SITE = 4
_CANDIDATES_A_SITE, _FEWEST_CANDIDATES = 30, 200
# By how much merging and thinning must each shrink a step, and both together.
_LEAST_MERGING, _LEAST_THINNING, _LEAST_GAIN = 2, 3, 5
# A step on fewer first legs than this is quick enough as it is.
_FEWEST_LEGS = 3_000_000
_FEW_OPEN, _SPARE_SITES = 40, 5


class Plan(NamedTuple):
    zones: int | None  # None: no users are merged, so each is a zone of its own
    candidates: int | None  # None: all level-1 sites
    # Of level 1, as expected. None if they may be many.
    open_sites: int | None

    @property
    def few_open(self) -> bool:
        """Whether one well-chosen move a step does better than annealing."""
        return self.open_sites is not None and self.open_sites < _FEW_OPEN

    def is_belied_by(self, open_sites: int) -> bool:
        """Whether a good solution opens far more sites than this plan was made for."""
        return self.open_sites is not None and open_sites > 2 * self.open_sites + _SPARE_SITES


def plan_scales(constraints: Constraints) -> Plan | None:
    """None where the whole instance is best searched as it is."""
    instance = constraints.instance
    if instance.cost2 is None or instance.n1 == MAX_SITES[1]:
        return None
    plan = _for_few_sites(constraints) or Plan(MOST_ZONES, None, None)
    merging = instance.m / (plan.zones or instance.m)
    thinning = instance.n1 / (plan.candidates or instance.n1)
    surely_open = max(int(constraints.counts[0, 0]), plan.open_sites or 0)
    too_few_zones = instance.n2 == 1 and FEWEST_ZONES_A_SITE * surely_open > MOST_ZONES
    return None if merging * thinning < _LEAST_GAIN or too_few_zones else plan


def _for_few_sites(constraints: Constraints) -> Plan | None:
    """None if many will be open, or if a site's costs say nothing about those of others."""
    instance = constraints.instance
    if first_leg(instance).lanes < _FEWEST_LEGS or not instance.demand.any():
        return None
    fewest, most = constraints.counts[0].tolist()
    if FEWEST_ZONES_A_SITE * fewest > MOST_ZONES:
        return None
    sample = Sample(constraints)
    if not sample.has_neighbours():
        return None
    open_sites = fewest if fewest == most else int(np.clip(sample.open_sites(), fewest, most))
    zones = int(np.interp(open_sites, _OPEN_SITES, _ZONES))
    candidates = max(_CANDIDATES_A_SITE * open_sites, _FEWEST_CANDIDATES)
    # A walk is no deeper than its user has lanes.
    reach = min(instance.n1, open_sites * first_leg(instance).lanes / instance.m)
    thinned = reach >= _LEAST_THINNING * candidates and FEWEST_ZONES_A_SITE * open_sites <= zones
    if zones == MOST_ZONES and not thinned:
        return None
    merged = instance.m >= _LEAST_MERGING * zones
    return Plan(zones if merged else None, min(candidates, zones) if thinned else None, open_sites)
