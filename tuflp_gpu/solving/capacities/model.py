"""The linear or integer programme of a part of the network, for HiGHS."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.model.shipments import ROUNDING, Shipments
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.bounds.highs import set_options
from tuflp_gpu.solving.capacities.network import Network, Plan
from tuflp_gpu.support.arrays import Floats, Indices

# HiGHS's tolerances are absolute, so a plan's cost is scaled to about this.
_OBJECTIVE = 1e6
_TOLERANCES = {
    "threads": 1,
    "mip_feasibility_tolerance": 1e-8,
    "primal_feasibility_tolerance": 1e-9,
}
_TUNING = {
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
}


class Scope(NamedTuple):
    """What may change. The other users keep their routes, and the other sites their state."""

    bits: Bits
    free: Bits
    users: Indices
    arcs: Bits  # (users, options)
    trunks: Bits  # (n1, n2)
    kept: Shipments
    whole: bool = False  # a user has one level-1 site
    elastic: bool = True  # a user may be left out, at its penalty


class _Rows:
    def __init__(self) -> None:
        self.entries: list[tuple[Any, ...]] = []
        self.lower, self.upper = np.empty(0), np.empty(0)

    def add(self, count: int, lower: Any, upper: Any, *terms: tuple[Any, Any, Any]) -> slice:
        """Each term is its rows among these, its columns and its coefficients."""
        first = len(self.lower)
        self.entries += [np.broadcast_arrays(np.add(rows, first), *rest) for rows, *rest in terms]
        self.lower = np.append(self.lower, np.broadcast_to(lower, count))
        self.upper = np.append(self.upper, np.broadcast_to(upper, count))
        return slice(first, first + count)


class Model:
    """Columns: the sites, each arc's share of its user, the trunk's flows, and each user's share
    that is left out. ``size`` is about what a plan costs; with None, only shortfall counts."""

    def __init__(self, network: Network, scope: Scope, size: float | None) -> None:
        self._network, self._scope = network, scope
        n1, n2, self._unit = network.n1, network.n2, float(network.demand.mean()) or 1.0
        self._owners, self._options = np.nonzero(scope.arcs)
        self._users = scope.users[self._owners]
        self._sites1, self._sites2 = np.divmod(self._options, network.across)
        self._from2, self._to1 = np.nonzero(scope.trunks.T & (network.trunk is not None))
        counts = [n1 + n2, len(self._users), len(self._to1), len(scope.users)]
        self._y, self._x, self._z, self._e = np.split(
            np.arange(sum(counts)), np.cumsum(counts)[:-1]
        )
        self._base = network.loads(scope.kept) / self._unit
        self.scale, self._costs = (
            _OBJECTIVE / (size or _OBJECTIVE * self._unit),
            np.zeros(sum(counts)),
        )
        self.penalties = network.penalties if size else network.demand + 1e-3 * self._unit
        self._costs[self._e] = self.penalties[scope.users] * scope.elastic
        if size:
            self._costs[self._y] = network.fixed
            self._costs[self._x] = network.costs[self._users, self._options]
            if network.trunk is not None:
                self._costs[self._z] = network.trunk[self._to1, self._from2] * self._unit
        self.highs = self._build()

    def _rows(self) -> _Rows:
        network, scope, rows = self._network, self._scope, _Rows()
        n1, n, x, z, y = network.n1, len(self._y), self._x, self._z, self._y
        sizes, limits = network.demand[self._users] / self._unit, network.capacities / self._unit
        self._served = rows.add(
            len(scope.users), 1, 1, (self._owners, x, 1), (np.arange(len(self._e)), self._e, 1)
        )
        trunked, base = network.trunk is not None, self._base.copy()
        second = (n1 + self._from2, z, 1) if trunked else (n1 + self._sites2, x, sizes)
        base[n1:] *= not trunked
        self._limited = rows.add(
            n, -np.inf, -np.minimum(base, limits), (self._sites1, x, sizes), second, (y, y, -limits)
        )
        self._balanced = (
            rows.add(n1, -base[:n1], -base[:n1], (self._sites1, x, sizes), (self._to1, z, -1))
            if trunked
            else slice(0)
        )
        if not scope.free.any():
            return rows
        for sites in (self._sites1, *[n1 + self._sites2] * (not trunked)):
            own = scope.free[sites]
            links, owners = np.unique(self._owners[own] * n + sites[own], return_inverse=True)
            rows.add(
                len(links), -np.inf, 0, (owners, x[own], 1), (np.arange(len(links)), links % n, -1)
            )
        own = np.flatnonzero(
            scope.free[n1 + self._from2] & (limits[self._to1] < limits[n1 + self._from2])
        )
        each = np.arange(len(own))
        rows.add(
            len(own),
            -np.inf,
            0,
            (each, z[own], 1),
            (each, n1 + self._from2[own], -limits[self._to1[own]]),
        )
        if network.trunk is not None:  # a user without demand needs a route too
            idle = np.flatnonzero(sizes == 0)
            arcs, sites = np.nonzero(network.trunk[self._sites1[idle]] < np.inf)
            rows.add(
                len(idle), -np.inf, 0, (np.arange(len(idle)), x[idle], 1), (arcs, n1 + sites, -1)
            )
        demand = network.demand[scope.users] / self._unit
        for level, count in zip(network.levels, network.counts.tolist(), strict=True):
            rows.add(1, *count, (0, y[level], 1))
            # The others imply this row, but HiGHS makes its best cuts from it.
            wanted = demand.sum() + self._base[level].sum()
            rows.add(
                1, wanted * (1 - 1e-12), np.inf, (0, y[level], limits[level]), (0, self._e, demand)
            )
        return rows

    def _build(self) -> Any:
        import highspy

        scope, rows, size = self._scope, self._rows(), len(self._costs)
        at, columns, values = (np.concatenate(own) for own in zip(*rows.entries, strict=True))
        order = np.flatnonzero(values)
        order = order[np.argsort(columns[order], kind="stable")]
        lower, upper, whole = np.zeros(size), np.ones(size), np.zeros(size, np.int32)
        lower[self._y], upper[self._y] = scope.bits & ~scope.free, scope.bits | scope.free
        upper[self._z], upper[self._e], whole[self._y] = np.inf, scope.elastic, scope.free
        if not (scope.free.any() or scope.whole):  # so that only the rows have duals
            upper[self._x], upper[self._e] = np.inf, np.inf if scope.elastic else 0
        whole[self._e], whole[self._x] = (
            scope.whole and scope.elastic,
            scope.whole and self._network.across == 1,
        )
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("small_matrix_value", 1e-12)
        status = highs.passModel(
            *(
                size,
                len(rows.lower),
                len(order),
                int(highspy.MatrixFormat.kColwise),
                int(highspy.ObjSense.kMinimize),
                0.0,
            ),
            *(self._costs * self.scale, lower, upper, rows.lower, rows.upper),
            np.searchsorted(columns[order], np.arange(size)).astype(np.int32),
            at[order].astype(np.int32),
            values[order].astype(np.float64),
            whole,
        )
        if status == highspy.HighsStatus.kError:
            raise BackendError("it rejects the model")
        self._choices = np.flatnonzero(whole).astype(np.int32)
        self._lanes = np.unique(
            self._owners * self._network.n1 + self._sites1, return_inverse=True
        )[1]
        if scope.whole and self._network.across > 1:
            self._add_lane_choices(highs, size)
        return highs

    def _add_lane_choices(self, highs: Any, first: int) -> None:
        """Where options are routes, it is those through one level-1 site that are whole
        together."""
        count = int(self._lanes.max(initial=-1)) + 1
        own = first + np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), np.ones(count))
        highs.changeColsIntegrality(count, own, np.ones(count, np.uint8))
        at = np.concatenate([self._lanes, np.arange(count)])
        order, zeros = np.argsort(at, kind="stable"), np.zeros(count)
        columns = np.concatenate([self._x, own])[order].astype(np.int32)
        starts = np.searchsorted(at[order], np.arange(count)).astype(np.int32)
        highs.addRows(
            count, zeros, zeros, len(at), starts, columns, np.where(columns < first, 1.0, -1.0)
        )
        self._choices = np.concatenate([self._choices, own])

    def start_from(self, plan: Plan) -> None:
        """Its routes must be among the arcs and trunks."""
        network, routes, values = self._network, plan.routes, np.zeros(self.highs.getNumCol())
        values[self._y], values[self._e] = plan.bits, routes.missing(network.m)[self._scope.users]
        own, width = routes.where(np.isin(routes.users, self._scope.users)), network.costs.shape[1]
        arcs = np.searchsorted(
            self._users * width + self._options, own.users * width + network.options_of(own)
        )
        np.add.at(values, self._x[arcs], own.shares)
        if len(self._costs) < len(values):
            np.add.at(values, len(self._costs) + self._lanes[arcs], own.shares)
        flows = np.zeros((network.n1, network.n2))
        np.add.at(
            flows,
            (routes.sites1, routes.sites2),
            routes.shares * network.demand[routes.users] / self._unit,
        )
        values[self._z] = flows[self._to1, self._from2]
        self.highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)

    def run(self, options: dict[str, Any]) -> str:
        set_options(self.highs, _TOLERANCES | options, _TUNING)
        self.highs.run()
        status = str(self.highs.getModelStatus().name)
        if status not in ("kOptimal", "kInfeasible", "kSolutionLimit", "kTimeLimit"):
            raise BackendError(status)
        return status

    @property
    def values(self) -> Floats:
        return np.array(self.highs.getSolution().col_value)

    def settle(self) -> None:
        """Fixes the whole numbers and solves again, for flows that are exact and have duals."""
        own, highs = self._choices, self.highs
        values = np.round(self.values[own])
        highs.changeColsBounds(len(own), own, values, values)
        highs.changeColsIntegrality(len(own), own, np.zeros(len(own), np.uint8))
        self.run({"time_limit": np.inf})

    def duals(self) -> tuple[Floats, Floats]:
        """What each user costs at the margin, and each site's rent for a unit."""
        duals = np.array(self.highs.getSolution().row_dual) / self.scale
        return duals[self._served], -duals[self._limited] / self._unit

    def plan(self, values: Floats, prices: Floats) -> Plan | None:
        network, scope = self._network, self._scope
        bits, shares, left = values[self._y] > 0.5, values[self._x], values[self._e]
        shares = np.where(shares > ROUNDING, shares, 0)
        if scope.whole:
            shares *= (np.bincount(self._lanes, shares) > 0.5)[self._lanes]
        served = np.round(1 - left) if scope.whole else 1 - np.where(left > ROUNDING, left, 0)
        sums = np.bincount(self._owners, shares, len(left))
        shares = shares * served[self._owners] / np.where(sums > 0, sums, 1)[self._owners]
        routes = Shipments.joined(
            scope.kept, Shipments(self._users, self._sites1, self._sites2, shares).where(shares > 0)
        )
        if network.trunk is not None:
            flows = np.zeros(network.trunk.shape)
            flows[self._to1, self._from2] = values[self._z] * bits[network.n1 + self._from2]
            routes = _supplied(
                network,
                routes,
                flows,
                np.where(bits[network.n1 :], network.trunk, np.inf).argmin(axis=1),
            )
        return network.plan(bits, routes, prices)


def _supplied(network: Network, routes: Shipments, flows: Floats, nearest: Indices) -> Shipments:
    """Deals each level-1 site's suppliers out to its users, in turn."""
    users, sites1, shares = routes.lanes(network.n1)
    flows = np.where(flows > 1e-11 * flows.sum(axis=1, keepdims=True), flows, 0)
    main = np.where(flows.any(axis=1), flows.argmax(axis=1), nearest)
    lanes, amounts = Shipments(users, sites1, main[sites1], shares), shares * network.demand[users]
    shared = (np.count_nonzero(flows, axis=1) > 1)[sites1] & (amounts > 0)
    parts = [lanes.where(~shared)]
    for site in np.unique(sites1[shared]).tolist():
        own, suppliers = np.flatnonzero(shared & (sites1 == site)), np.flatnonzero(flows[site])
        wanted, given = (
            np.cumsum(each) / each.sum() for each in (amounts[own], flows[site, suppliers])
        )
        cuts = np.union1d(wanted, given[:-1][np.abs(given[:-1, None] - wanted).min(axis=1) > 1e-13])
        lane = np.searchsorted(wanted, cuts).clip(max=len(own) - 1)
        lengths = np.diff(cuts, prepend=0)
        supplier = suppliers[np.searchsorted(given[:-1], cuts - lengths / 2)]
        split = lanes.where(own[lane])
        parts.append(
            split._replace(
                sites2=supplier, shares=split.shares * lengths / np.bincount(lane, lengths)[lane]
            )
        )
    return Shipments.joined(*parts)
