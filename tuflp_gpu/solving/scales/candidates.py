"""Which level-1 sites a scale keeps."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import first_leg
from tuflp_gpu.legs.first_leg import FirstLeg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices

# Moving a site a little costs about this share of what its users' whole way there would.
_DETOUR_SHARE = 0.15
# A site's neighbours, by their rank from the nearest: all of the first, and then ever fewer.
NEAR_RANKS = np.unique(np.append(np.arange(18), np.geomspace(18, 200, 14).astype(np.intp)))


class Spread:
    """Candidates that are spread as the users are.

    A user, or a group of them, has two *picks*: its nearest site, and the one that is best for it
    once fixed costs and second legs count too.
    """

    def __init__(self, constraints: Constraints, open_sites: int) -> None:
        self._instance = instance = constraints.instance
        assert instance.cost2 is not None
        with np.errstate(all="ignore"):
            moved_demand = _DETOUR_SHARE * instance.demand.sum() / open_sites
            extras = instance.cost2.min(axis=1) + constraints.opening[: instance.n1] / moved_demand
        extras = np.clip(np.nan_to_num(extras), -1e300, 1e300)
        self._shortlist = np.flatnonzero(_picks(first_leg(instance), extras, constraints.supplied))
        self._leg = first_leg(instance).of_sites(self._shortlist)
        self._extras = extras[self._shortlist]

    def sites(self, groups: int) -> Bits:
        """The picks of about so many groups of users, from among the users' own."""
        leg, kept = self._leg, np.zeros(self._instance.n1, dtype=np.bool_)
        if groups < self._instance.m:
            leg = leg.merged(self._instance.demand, groups)[1]
        kept[self._shortlist] = _picks(leg, self._extras, np.ones(leg.shape[1], dtype=np.bool_))
        return kept


def _picks(leg: FirstLeg, extras: Floats, usable: Bits) -> Bits:
    picked = np.zeros(len(usable), dtype=np.bool_)
    picked[leg.cheapest(np.where(usable, 0, np.inf)).sites] = True
    if np.ptp(extras[usable]) > 0:
        picked[leg.cheapest(np.where(usable, extras, np.inf)).sites] = True
    return picked


def near_sites(constraints: Constraints, bits: Bits, ranks: Indices = NEAR_RANKS) -> Bits:
    """The open level-1 sites of a solution, and their neighbours."""
    kept = bits[: constraints.instance.n1].copy()
    kept[first_leg(constraints.instance).neighbours(np.flatnonzero(kept), ranks)] = True
    return kept
