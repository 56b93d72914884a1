"""The NumPy backend: the readable statement of what the kernels compute."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tuflp_gpu.evaluation.backends.host_rows import HostRows
from tuflp_gpu.evaluation.backends.kernel_data import KernelData, SortWhenWorthIt
from tuflp_gpu.evaluation.backends.listing import SETTLED, HostListing
from tuflp_gpu.evaluation.backends.numpy.proposals import Nearest
from tuflp_gpu.evaluation.backends.numpy.relaxation import take_step
from tuflp_gpu.evaluation.backends.numpy.scan import best_moves, scan_table
from tuflp_gpu.evaluation.backends.numpy.totals import finish_totals
from tuflp_gpu.evaluation.backends.protocol import (
    CHOICE_COLUMNS,
    KINDS,
    OPEN,
    PAIRS,
    SALT,
    SITE_TILE,
    Assignments,
    Integers,
    Layout,
    Listing,
    Pricing,
    Proposals,
    Rules,
    States,
    pricing_of,
    sum_in_order,
    tile_sums,
    tile_users,
)
from tuflp_gpu.evaluation.backends.relaxation import HostRelaxation, Parts, Records, Steps
from tuflp_gpu.model.costs import costs_of, weighted
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.sorted_routes import Prefix, sort_routes, unpack_sites
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.memory import CHUNK, release_pages, slices


class NumpyBackend(HostListing, HostRelaxation, HostRows):
    name, full_batch = "numpy", 1

    def __init__(self, data: KernelData) -> None:
        self._data = data
        self._instance = data.instance
        self._worth_sorting = SortWhenWorthIt(data.way)

    @cached_property
    def _routes(self) -> Prefix:
        return sort_routes(self._instance, self._data.host_prefix(by_site=False))

    def evaluate(self, batch: Bits) -> Floats:
        # A solution with an empty level would drag every walk to its end.
        n1 = self._instance.n1
        possible = batch[:, :n1].any(axis=1) & batch[:, n1:].any(axis=1)
        totals = np.full(len(batch), np.inf)
        totals[possible] = self._totals(batch[possible])
        return totals

    def _totals(self, batch: Bits) -> Floats:
        instance = self._instance
        prefix = self._routes if self._worth_sorting(len(batch)) else Prefix.empty(instance.m, 0)
        tile = tile_users(instance.m)
        totals = np.empty(len(batch))
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in slices(len(batch), 2 * CHUNK // max(tile, batch.shape[1])):
                part = batch[rows]
                by_site = np.ascontiguousarray(part.T)
                suppliers = self._suppliers(part)
                paid = np.where(by_site, self._data.fixed[:, None], 0.0)
                total = sum_in_order(tile_sums(paid, SITE_TILE))
                for users in slices(instance.m, tile * max(1, 2 * CHUNK // (tile * len(part)))):
                    units, waiting = self._walk(prefix, users, by_site)
                    left_users, left_rows = np.nonzero(waiting)
                    units[waiting] = self._finish(
                        left_users + users.start, left_rows, part, suppliers
                    )
                    costs = weighted(instance.demand[users, None], units)
                    total = sum_in_order(np.vstack([total, tile_sums(costs, tile)]))
                totals[rows] = np.fmin(total, np.inf)
        return totals

    def _walk(self, prefix: Prefix, users: slice, by_site: Bits) -> tuple[Floats, Bits]:
        """The cost of each (user, solution)'s first open route, and which have found none."""
        instance = self._instance
        sites = prefix.sites[users]
        waiting = np.ones((len(sites), by_site.shape[1]), dtype=np.bool_)
        depth = np.zeros(waiting.shape, dtype=np.uint16)
        if sites.shape[1] == 0:
            return np.empty(waiting.shape), waiting
        direct_cost = 16 * costs_of(instance).row_size
        for k in range(sites.shape[1]):
            if k % 8 == 7 and np.count_nonzero(waiting) * direct_cost < 32 * waiting.size:
                break
            j1, j2 = unpack_sites(instance.n1, sites[:, k])
            waiting &= ~(by_site[j1] & by_site[instance.n1 + j2])
            depth += waiting
        depth -= waiting
        return np.take_along_axis(prefix.costs[users], depth, axis=1), waiting

    def _suppliers(self, batch: Bits) -> Floats | None:
        """For legs, each solution's cheapest second leg from each open level-1 site."""
        n1, trunk = self._instance.n1, self._instance.cost2
        if trunk is None:
            return None
        cheapest = np.empty((len(batch), n1))
        for rows in slices(len(batch), CHUNK // trunk.size):
            cheapest[rows] = np.where(batch[rows, None, n1:], trunk, np.inf).min(axis=2)
        return np.where(batch[:, :n1], cheapest, np.inf)

    def _finish(
        self, users: Indices, rows: Indices, batch: Bits, suppliers: Floats | None
    ) -> Floats:
        """The cheapest open route of each (user, solution), read from the costs directly."""
        instance, n1 = self._instance, self._instance.n1
        units = np.empty(len(users))
        for some in slices(len(users), CHUNK // costs_of(instance).row_size):
            costs = costs_of(instance).rows(users[some])
            if suppliers is None:
                bits = batch[rows[some]]
                usable = bits[:, :n1, None] & bits[:, None, n1:]
                units[some] = np.where(usable, costs, np.inf).min(axis=(1, 2))
            else:
                units[some] = (costs + suppliers[rows[some]]).min(axis=1)
        release_pages(costs_of(instance).stored)
        return units

    def scan(self, batch: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        return np.array(
            [
                scan_table(self._data, state, pricing, layout, pairs)
                for state in batch.view(np.uint8)
            ]
        )

    def _run_pass(
        self, states: States, listing: Listing, orders: Integers, stage: int, totals: Floats
    ) -> Integers:
        coarsest, pairs = np.full(len(states), SETTLED), bool(listing.kinds & PAIRS)
        for row in np.flatnonzero(orders[:, KINDS]):
            state, pricing = states[row], pricing_of(orders[row])
            table = scan_table(self._data, state, pricing, listing.layout, pairs)
            coarsest[row] = finish_totals(
                self._data, listing, state, table, pricing.scale, stage, totals[row]
            )
        return coarsest

    def choose(self, states: States, orders: Integers, rules: Rules) -> Integers:
        n1, n2 = self._instance.n1, self._instance.n2
        choices = np.zeros((len(states), CHOICE_COLUMNS), dtype=np.int64)
        for row in np.flatnonzero(orders[:, KINDS]):
            state, order = states[row], orders[row]
            bits, kinds = (state & OPEN).astype(np.bool_), int(order[KINDS])
            layout = Layout(n1, n2, int(bits[:n1].sum()), int(bits[n1:].sum()))
            table = scan_table(
                self._data, state & OPEN, pricing_of(order), layout, bool(kinds & PAIRS)
            )
            choices[row] = best_moves(table, layout, rules, state, kinds, int(order[SALT]))
        return choices

    def propose(self, states: States, draws: Integers, rules: Rules) -> Proposals:
        scores, partners = [], []
        for state, draw in zip(states, draws.tolist(), strict=True):
            nearest = Nearest(self._data, state, rules.pricing)
            scores.append(nearest.prices[0].sum() + rules.fixed[nearest.is_open].sum())
            partners.append(nearest.propose(rules.fixed, *draw))
        return Proposals(np.array(scores), np.array(partners, dtype=np.int32))

    def assign(self, states: States, pricing: Pricing) -> Assignments:
        found = [Nearest(self._data, state, pricing) for state in states]
        routes = np.array([nearest.routes() for nearest in found], dtype=np.uint32)
        return Assignments(routes, np.array([nearest.prices[0] for nearest in found]))

    def _price_rows(self, batch: Bits, pricing: Pricing) -> Floats:
        return np.array(
            [Nearest(self._data, bits.view(np.uint8), pricing).price_rows() for bits in batch]
        )

    def _take_steps(self, states: States, values: Floats, ledgers: Records, steps: Steps) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            for _ in range(steps.number):
                for k in np.flatnonzero(ledgers["finished"] == 0).tolist():
                    parts = Parts.of(self._instance, values[k])
                    take_step(
                        self._data, states[k], parts, ledgers[k], steps.ascent[0], steps.fixed
                    )
