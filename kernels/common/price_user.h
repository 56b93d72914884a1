// One user's share of every flip, swap and paired flip of a solution.
// backends/numpy/scan.py states the same in plain array code.
#pragma once
#include "common/dense_costs.h"
#include "common/leg_costs.h"
#include "common/solution.h"

namespace tuflp {

// A solution's table: service cost, flips, swap corrections (a row per open site, and a spare row
// for users whose site has none), pair corrections. A move of sites x and y changes the service
// cost by flip[x] + flip[y] + correction[x, y]. Sums are integers, so their order does not matter.
struct Layout {
    int n1, n2, rows1, rows2;

    TUFLP_INLINE i64 flip(int site) const { return 1 + site; }
    TUFLP_INLINE i64 swaps1(int row) const { return flip(n1 + n2) + (i64)row * n1; }
    TUFLP_INLINE i64 swaps2(int row) const { return swaps1(rows1 + 1) + (i64)row * n2; }
    TUFLP_INLINE i64 pairs(int a) const { return swaps2(rows2 + 1) + (i64)a * n2; }
};

// A user's cost above its cheapest route, in units of 1 / scale, and at most `penalty`.
struct Pricing {
    double scale, penalty;
};

struct UserPricing {
    double floor, rate, penalty;

    TUFLP_INLINE UserPricing(const KernelData& data, const Pricing& pricing, int user)
        : floor(data.floor[user]), rate(data.weight[user] * pricing.scale), penalty(pricing.penalty) {}

    // A forbidden route of a weightless user gives NaN, which lesser() turns into the penalty.
    TUFLP_INLINE i64 operator()(double cost) const {
        return (i64)lesser((cost - floor) * rate, penalty);
    }

    // From here on, with room for rounding, every cost is priced at the penalty.
    TUFLP_INLINE double ceiling() const {
        if (!(rate > 0)) return TUFLP_INF;
        return floor + 1.001 * (penalty / rate) + 1e-15 * greater(floor, -floor) + 1e-300;
    }
};

// Corrections for closing two open sites together.
template <class Costs, class Table>
TUFLP_INLINE void price_double_closings(const Costs& costs, const Serving& serving,
                                        const UserPricing& price, double ceiling,
                                        const Layout& layout, const Table& table) {
    const int own1 = serving.best.j1, own2 = serving.best.j2;
    // The routes that take over when one serving site closes run through these.
    const int next2 = serving.without1.j2, next1 = serving.without2.j1;
    double past1 = ceiling, past2 = ceiling;
    if (serving.spare1 && serving.spare2) {
        double limit = ceiling;
        costs.each_open(limit, [&](const Route& route) {
            if (route.j1 != own1 && route.j2 != next2) past1 = lesser(past1, route.cost);
            if (route.j1 != next1 && route.j2 != own2) past2 = lesser(past2, route.cost);
            limit = greater(past1, past2);
        });
    }
    const i64 served = price(serving.best.cost);
    const i64 without1 = price(serving.without1.cost), without2 = price(serving.without2.cost);
    const i64 without_both = next2 == own2 ? price(past1) : without1;
    table.add(layout.pairs(own1) + own2, without_both - without1 - without2 + served);
    if (next2 != kNone && next2 != own2) table.add(layout.pairs(own1) + next2, price(past1) - without1);
    if (next1 != kNone && next1 != own1) table.add(layout.pairs(next1) + own2, price(past2) - without2);
}

// Adds the user's share of each move to `table`, and returns its present price.
template <class Costs, class Notes, class Table>
TUFLP_INLINE i64 price_user(const Costs& costs, const UserPricing& price, bool pairs,
                            const Layout& layout, Notes& notes1, Notes& notes2, const Table& table) {
    const int n1 = layout.n1, n2 = layout.n2;
    const double ceiling = price.ceiling();
    Serving serving(ceiling, costs.open1, costs.open2);
    costs.survey(serving, pairs, notes1, notes2);
    const int own1 = serving.best.j1, own2 = serving.best.j2;
    const i64 served = price(serving.best.cost);
    const i64 without1 = price(serving.without1.cost), without2 = price(serving.without2.cost);

    int row1 = layout.rows1, row2 = layout.rows2;
    if (own1 != kNone) {
        table.add(layout.flip(own1), without1 - served);
        table.add(layout.flip(n1 + own2), without2 - served);
        row1 = lesser(costs.solution.rank(own1), row1);
        row2 = lesser(costs.solution.rank(n1 + own2), row2);
        if (pairs) price_double_closings(costs, serving, price, ceiling, layout, table);
    }

    // Prices opening one closed site: alone, in a swap, and while a site of the other level closes.
    auto price_opening = [&](i64 flip, i64 swap, i64 without_own, i64 pair, i64 pair_step,
                             int own_other, i64 without_other,
                             double first, int partner, double second) {
        const i64 offer = price(first), gain = lesser(offer, served) - served;
        table.add(flip, gain);
        table.add(swap, lesser(offer, without_own) - without_own - gain);
        if (!pairs) return gain;
        const i64 runner_up = price(second);
        if (own_other != kNone) {
            const i64 left = partner == own_other ? runner_up : offer;
            table.add(pair + own_other * pair_step, lesser(left, without_other) - without_other - gain);
        }
        if (gain < 0 && partner != own_other) {
            table.add(pair + partner * pair_step, lesser(runner_up, served) - served - gain);
        }
        return gain;
    };

    int gaining = 0;  // the level-2 sites that this user would move to come first in notes2
    const i64 swaps1 = layout.swaps1(row1), swaps2 = layout.swaps2(row2);
    for (int k = 0; k < notes2.count; ++k) {
        const int b = notes2.met(k);
        const i64 gain = price_opening(layout.flip(n1 + b), swaps2 + b, without2,
                                       layout.pairs(0) + b, n2, own1, without1, notes2.first(b),
                                       pairs ? notes2.partner(b) : kNone,
                                       pairs ? notes2.second(b) : TUFLP_INF);
        if (pairs && gain < 0) {
            notes2.met(k) = notes2.met(gaining);
            notes2.met(gaining++) = b;
        }
    }

    costs.each_closed1(serving.limit1(pairs), pairs, Table::kCheapAdds && !pairs, notes1,
                       [&](int a, double first, int partner, double second) {
        const i64 gain = price_opening(layout.flip(a), swaps1 + a, without1, layout.pairs(a), 1,
                                       own2, without2, first, partner, second);
        if (!pairs || gain == 0) return;
        // The user takes one of two better offers, so the smaller gain is given back.
        for (int k = 0; k < gaining; ++k) {
            const int b = notes2.met(k);
            table.add(layout.pairs(a) + b, -greater(gain, price(notes2.first(b)) - served));
        }
    });

    if (pairs) {
        costs.each_closed_pair(serving.best.cost, notes1, [&](const Route& route, double rival) {
            const double beaten = greater(lesser(rival, notes2.first(route.j2)), route.cost);
            table.add(layout.pairs(route.j1) + route.j2, price(route.cost) - price(beaten));
        });
    }
    notes1.clear();
    notes2.clear();
    return served;
}

// The cost of the best open route, for a user that evaluation's walk left unserved.
template <class Costs>
TUFLP_INLINE double cheapest_open(const Costs& costs) {
    double best = TUFLP_INF;
    costs.each_open(best, [&](const Route& route) { best = route.cost; });
    return best;
}

// Zeroes the parts of a table that this solution uses; `lanes` threads share the work.
TUFLP_INLINE void clear_table(u64* table, const Layout& layout, int open1, int open2, bool pairs,
                              int lane, int lanes) {
    auto zero = [&](i64 begin, i64 end) {
        for (i64 slot = begin + lane; slot < end; slot += lanes) table[slot] = 0;
    };
    zero(0, layout.swaps1(lesser(open1, layout.rows1)));
    zero(layout.swaps2(0), layout.swaps2(lesser(open2, layout.rows2)));
    if (pairs) zero(layout.pairs(0), layout.pairs(layout.n1));
}

}  // namespace tuflp
