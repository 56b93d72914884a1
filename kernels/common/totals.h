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

// Fixed costs are added in order within tiles of sites, and then tile by tile; protocol.py has the size.
constexpr int kSiteTile = 128, kRuns = 3;

// The fixed costs after each flip come in three runs: of all sites, and of each level by itself, where
// a level that is left empty costs inf. Nothing is subtracted: 1e30 would swallow the rest.
struct SiteRun {
    const Solution solution;
    const double* fixed;
    int number, begin, end;

    TUFLP_INLINE SiteRun(const Solution& solution, const double* fixed, int number)
        : solution(solution), fixed(fixed), number(number), begin(number == 2 ? solution.n1 : 0),
          end(number == 1 ? solution.n1 : solution.n1 + solution.n2) {}

    TUFLP_INLINE int tiles() const { return (end - begin + kSiteTile - 1) / kSiteTile; }
    TUFLP_INLINE int start_of(int tile) const { return lesser(begin + tile * kSiteTile, end); }
    TUFLP_INLINE double paid(int site) const { return solution.open(site) ? fixed[site] : 0.0; }

    TUFLP_INLINE double tile_sum(int tile) const {
        double sum = 0.0;
        for (int site = start_of(tile), last = start_of(tile + 1); site < last; ++site) sum += paid(site);
        return sum;
    }

    // `before` and `behind` are the sums of the other tiles, each taken towards this one.
    TUFLP_INLINE void after_flips(int tile, double before, double behind, double* after) const {
        const int first = start_of(tile), last = start_of(tile + 1);
        const bool alone = number > 0 && (number == 1 ? solution.count1() : solution.count2()) == 1;
        if (number > 0) after += solution.n1 + solution.n2;
        for (int site = first; site < last; ++site) {
            after[site] = before;
            before += paid(site);
        }
        for (int site = last - 1; site >= first; --site) {
            const bool open = solution.open(site);
            const double own = fixed[site], others = after[site] + behind;
            after[site] = !open ? others + own : alone ? TUFLP_INF : others;
            behind += open ? own : 0.0;
        }
    }
};

// A move's fixed costs, which are inf if it is impossible, and its price.
struct Priced {
    double fixed;
    u64 service;
};

// Does this lane's share of a row. Returns the highest price among those left too coarse, as NaN.
// With kFlat, lanes share out all moves of a kind; without, a lone lane goes row by row.
template <bool kFlat>
TUFLP_INLINE i64 finish_totals(const u64* table, const Layout& layout, const Solution& solution,
                               const Finish& finish, double scale, const double* after,
                               double* __restrict__ totals, int lane, int lanes) {
    const int n1 = layout.n1, n2 = layout.n2, n = n1 + n2, stage = finish.stage;
    const int count1 = solution.count1(), count2 = solution.count2();
    const double unit = stage == kCountUnserved ? 0.0 : 1 / scale, lost = finish.rounded_users * unit;
    const double floor = finish.floor, floor_size = finish.floor_size, *fixed_costs = finish.fixed;
    const u64* flips = table + layout.flip(0);
    i64 coarsest = kSettled;

    auto settle = [&](i64 k, const Priced& move) {
        const i64 service = (i64)move.service;
        if (stage == kCountUnserved) {
            totals[k] = move.fixed < TUFLP_INF && service == 0 ? TUFLP_NAN : TUFLP_INF;
            return;
        }
        const double kept = stage == kFinerScale ? totals[k] : TUFLP_INF;
        const bool pending = stage == kFinerScale ? kept != kept : move.fixed < TUFLP_INF;
        const double above = (double)service * unit, total = move.fixed + floor + above;
        const bool coarse =
            pending & (lost + kRounding * (floor_size + above) > kTolerance * greater(total, -total));
        totals[k] = coarse ? TUFLP_NAN : pending ? total : kept;
        coarsest = greater(coarsest, coarse ? service : kSettled);
    };
    // row_at(row) gives the function that prices that row's columns.
    auto each_of = [&](int rows, int columns, auto row_at) {
        if constexpr (kFlat) {
            const i64 size = (i64)rows * columns;
            for (i64 k = lane; k < size; k += lanes) settle(k, row_at((int)(k / columns))((int)(k % columns)));
            totals += size;
        } else {
            for (int row = 0; row < rows; ++row, totals += columns) {
                const auto move_at = row_at(row);
                for (int k = 0; k < columns; ++k) settle(k, move_at(k));
            }
        }
    };
    auto swaps = [&](int first, int sites, int rows, int usable, i64 slot) {
        each_of(rows, sites, [&](int row) {
            const int x = first + (row < usable ? solution.listed(first + row) : 0);
            const double own_fixed = row < usable ? after[x] : TUFLP_INF;
            const u64 own = table[0] + flips[x], *corrections = table + slot + (i64)row * sites;
            const u8* state = solution.state + first;
            return [=](int k) {
                return Priced{state[k] & kOpen ? TUFLP_INF : own_fixed + fixed_costs[first + k],
                              own + flips[first + k] + corrections[k]};
            };
        });
    };

    each_of(finish.kinds & kFlips ? 1 : 0, n, [&](int) {
        return [&](int site) {
            const int step = solution.open(site) ? -1 : 1;
            const bool staffed = count1 + (site < n1 ? step : 0) > 0 && count2 + (site < n1 ? 0 : step) > 0;
            return Priced{staffed ? after[site] : TUFLP_INF, table[0] + flips[site]};
        };
    });
    swaps(0, n1, layout.rows1, count2 > 0 ? count1 : 0, layout.swaps1(0));
    swaps(n1, n2, layout.rows2, count1 > 0 ? count2 : 0, layout.swaps2(0));
    each_of(finish.kinds & kPairs ? n1 : 0, n2, [&](int a) {
        const u64 own = table[0] + flips[a], *corrections = table + layout.pairs(a);
        const double own_fixed = after[n + a];
        return [=](int b) { return Priced{own_fixed + after[n + n1 + b], own + flips[n1 + b] + corrections[b]}; };
    });
    return coarsest;
}

}  // namespace tuflp
