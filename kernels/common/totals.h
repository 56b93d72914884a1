// Turns a solution's table into a row of its neighbours' totals: flips, swaps, and then pairs.
// backends/listing.py has the stages, and backends/numpy/totals.py the same in plain array code.
#pragma once
#include "common/price_user.h"

namespace tuflp {

constexpr double kTolerance = 1e-10, kRounding = 4.0 / (1LL << 52);
enum FinishStage { kCountUnserved, kFirstScale, kFinerScale };
constexpr i64 kSettled = -1;

struct Finish {
    int kinds, stage;
    double floor, floor_size, rounded_users;  // as in CostRange
    const double* fixed;
};

// The fixed costs after each flip, in three runs: of all sites, and of each level by itself, where
// a level that is left empty costs inf. Nothing is subtracted: 1e30 would swallow the rest.
template <class Solution>
TUFLP_INLINE void sum_after_flips(const Solution& solution, const double* fixed, int run, double* after) {
    const int n1 = solution.n1, n = n1 + solution.n2;
    const int begin = run == 2 ? n1 : 0, end = run == 1 ? n1 : n;
    const int count = run == 1 ? solution.count1() : solution.count2();
    if (run > 0) after += n;
    double sum = 0.0;
    for (int site = begin; site < end; ++site) {
        after[site] = sum;
        sum += solution.open(site) ? fixed[site] : 0.0;
    }
    sum = 0.0;
    for (int site = end - 1; site >= begin; --site) {
        const bool open = solution.open(site);
        const double others = after[site] + sum;
        after[site] = !open ? others + fixed[site] : run > 0 && count == 1 ? TUFLP_INF : others;
        sum += open ? fixed[site] : 0.0;
    }
}

// Does this lane's share of a row. Returns the highest price among those left too coarse, as NaN.
template <class Solution>
TUFLP_INLINE i64 finish_totals(const u64* table, const Layout& layout, const Solution& solution,
                               const Finish& finish, double scale, const double* after,
                               double* __restrict__ totals, int lane, int lanes) {
    const int n1 = layout.n1, n2 = layout.n2, n = n1 + n2, stage = finish.stage;
    const int count1 = solution.count1(), count2 = solution.count2();
    const double unit = stage == kCountUnserved ? 0.0 : 1 / scale, lost = finish.rounded_users * unit;
    const double floor = finish.floor, floor_size = finish.floor_size, *fixed_costs = finish.fixed;
    const u64* flips = table + layout.flip(0);
    i64 coarsest = kSettled;

    // fixed_at gives inf for an impossible move.
    auto each_of = [&](int count, auto fixed_at, auto price_at) {
        for (int k = lane; k < count; k += lanes) {
            const double fixed = fixed_at(k);
            const i64 service = (i64)price_at(k);
            if (stage == kCountUnserved) {
                totals[k] = fixed < TUFLP_INF && service == 0 ? TUFLP_NAN : TUFLP_INF;
                continue;
            }
            const double kept = stage == kFinerScale ? totals[k] : TUFLP_INF;
            const bool pending = stage == kFinerScale ? kept != kept : fixed < TUFLP_INF;
            const double above = (double)service * unit, total = fixed + floor + above;
            const bool coarse =
                pending & (lost + kRounding * (floor_size + above) > kTolerance * greater(total, -total));
            totals[k] = coarse ? TUFLP_NAN : pending ? total : kept;
            coarsest = greater(coarsest, coarse ? service : kSettled);
        }
        totals += count;
    };
    auto swaps = [&](int first, int sites, int rows, int open, bool possible, i64 slot) {
        for (int row = 0; row < rows; ++row, slot += sites) {
            if (row >= open || !possible) {
                each_of(sites, [](int) { return TUFLP_INF; }, [](int) { return 0ULL; });
                continue;
            }
            const int x = first + solution.listed(first + row);
            each_of(sites, [&](int k) { return solution.open(first + k) ? TUFLP_INF : after[x] + fixed_costs[first + k]; },
                    [&](int k) { return table[0] + flips[x] + flips[first + k] + table[slot + k]; });
        }
    };

    if (finish.kinds & kFlips) {
        each_of(n, [&](int site) {
            const int step = solution.open(site) ? -1 : 1;
            const bool staffed = count1 + (site < n1 ? step : 0) > 0 && count2 + (site < n1 ? 0 : step) > 0;
            return staffed ? after[site] : TUFLP_INF;
        }, [&](int site) { return table[0] + flips[site]; });
    }
    swaps(0, n1, layout.rows1, count1, count2 > 0, layout.swaps1(0));
    swaps(n1, n2, layout.rows2, count2, count1 > 0, layout.swaps2(0));
    for (int a = 0; finish.kinds & kPairs && a < n1; ++a) {
        const u64 own = table[0] + flips[a], *row = table + layout.pairs(a);
        const double own_fixed = after[n + a];
        each_of(n2, [&](int b) { return own_fixed + after[n + n1 + b]; },
                [&](int b) { return own + flips[n1 + b] + row[b]; });
    }
    return coarsest;
}

}  // namespace tuflp
