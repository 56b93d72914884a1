"""Finds the lanes of a plan whose cost, such as 1e9, can only have meant "never"."""

from __future__ import annotations

import sys

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.instance import first_leg, second_leg
from tuflp_gpu.legs.spatial import SpatialLeg
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.solution import names, site_title
from tuflp_gpu.support.arrays import Floats

# People write "never" as a *mark*: a row of nines or a power of ten, of at least this size.
_LEAST_MARK = 9999
# From here on a mark is plain to see, even with no other cost to hold it against.
_PLAIN_MARK = 999_999
# A mark means "never" if it is so many times the plan's usual cost.
_MARK_TIMES = 100
# So does any other amount from _PLAIN_MARK on, if it is so many times.
_ANY_TIMES = 10_000


def never_note(plan: Breakdown) -> str | None:
    """A warning that names the dearest such lane. Benchmark files, which have no ids, get none."""
    instance, routes = plan.instance, plan.routes
    if instance.labels is None or not len(routes.users):
        return None
    costs = _lane_costs(plan)
    demand = np.resize(plan.demand[routes.users], len(costs))
    suspect = _means_never(costs, demand)
    if not suspect.any():
        return None
    worst = int(np.where(suspect, costs, 0).argmax())
    written = float(costs[worst])
    if not _is_mark(np.array(written)) and _is_mark(np.array(written * float(demand[worst]))):
        written *= demand[worst]
    is_inbound, route = divmod(worst, len(routes.users))
    site = site_title(instance, int(routes.sites1[route]))
    if is_inbound:
        lane = f"{site_title(instance, instance.n1 + int(routes.sites2[route]))} to {site}"
    else:
        lane = f"{site} to {names(instance, 0, [int(routes.users[route])])[0]}"
    return (
        f"The plan uses the lane from {lane}, whose cost of {written:,.12g} seems to mean "
        '"never". To forbid a lane, leave its cost empty.'
    )


def _lane_costs(plan: Breakdown) -> Floats:
    """The costs as they were written, so without handling.

    Dense costs give one for each route. Legs give each route's first leg, and then each one's
    second. A first leg that is made from coordinates counts 0, as nobody wrote it.
    """
    instance = plan.instance
    users, sites1, sites2, _ = plan.routes
    handling1 = plan.handling_rates[sites1]
    handling2 = plan.handling_rates[instance.n1 + sites2]
    costs = costs_of(instance)
    if not costs.has_legs:
        return costs.at(users, sites1, sites2) - plan.demand[users] * (handling1 + handling2)
    leg = first_leg(instance)
    if isinstance(leg, SpatialLeg):
        outbound = np.zeros(len(users))
    else:
        outbound = leg.at(users, sites1) - handling1
    inbound = second_leg(instance)[sites1, sites2] - handling2
    return np.concatenate([outbound, inbound])


def _means_never(costs: Floats, demand: Floats) -> NDArray[np.bool_]:
    """Which costs are marks or huge, and far above the others."""
    # A mark may have been written for a user's whole demand, and divided by it since.
    with np.errstate(over="ignore"):
        totals = costs * demand
    marked = _is_mark(costs) | _is_mark(totals)
    huge = costs >= _PLAIN_MARK
    ordinary = costs[(costs > 0) & ~marked & ~huge]
    if not len(ordinary):
        return marked & (np.maximum(costs, totals) >= _PLAIN_MARK)
    usual = float(np.median(ordinary))
    return (marked & (costs >= _MARK_TIMES * usual)) | (huge & (costs >= _ANY_TIMES * usual))


def _is_mark(amounts: Floats) -> NDArray[np.bool_]:
    large = np.where(np.isfinite(amounts), np.maximum(amounts, 1), 1)
    power = 10 ** np.minimum(np.round(np.log10(large)), sys.float_info.max_10_exp)
    is_round = np.isclose(large, power, rtol=1e-12) | np.isclose(large, power - 1, rtol=1e-12)
    return np.asarray(is_round & (large >= _LEAST_MARK))
