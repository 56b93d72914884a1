// One user's share of every flip, swap and paired flip of a solution.
// docs/scan.md works an example; backends/numpy/scan.py states the same in plain array code.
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

TUFLP_INLINE Pricing pricing_of(const Orders& orders) { return {orders.scale, (double)orders.penalty}; }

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

// One user's part of a table. The members come in the order of the steps in docs/scan.md.
template <class Table>
struct UserShare {
    const Table& table;
    const Layout& layout;
    const UserPricing& price;
    const bool pairs;

    // Step 1: what the user pays now, and what it would pay without either of its own sites.
    const int own1, own2;
    const i64 served, without1, without2;
    i64 swaps1, swaps2;  // where the swap corrections of its own sites begin

    template <class Solution>
    TUFLP_INLINE UserShare(const Table& table, const Layout& layout, const UserPricing& price,
                           bool pairs, const Serving& serving, const Solution& solution)
        : table(table), layout(layout), price(price), pairs(pairs),
          own1(serving.best.j1), own2(serving.best.j2), served(price(serving.best.cost)),
          without1(price(serving.without1.cost)), without2(price(serving.without2.cost)),
          swaps1(layout.swaps1(layout.rows1)), swaps2(layout.swaps2(layout.rows2)) {
        if (own1 == kNone) return;
        swaps1 = layout.swaps1(lesser(solution.rank(own1), layout.rows1));
        swaps2 = layout.swaps2(lesser(solution.rank(layout.n1 + own2), layout.rows2));
    }

    // Step 2: closing one of its own sites.
    TUFLP_INLINE void close_own_sites() const {
        table.add(layout.flip(own1), without1 - served);
        table.add(layout.flip(layout.n1 + own2), without2 - served);
    }

    // Steps 3 and 4: opening a closed site, alone and in place of its own. Returns the gain (<= 0).
    template <int kLevel>
    TUFLP_INLINE i64 open_site(const Offer& offer) const {
        const i64 without_own = kLevel == 1 ? without1 : without2;
        const i64 offered = price(offer.first), gain = lesser(offered, served) - served;
        table.add(layout.flip(kLevel == 1 ? offer.site : layout.n1 + offer.site), gain);
        table.add((kLevel == 1 ? swaps1 : swaps2) + offer.site,
                  lesser(offered, without_own) - without_own - gain);
        if (pairs) open_one_close_other<kLevel>(offer, offered, gain);
        return gain;
    }

    // Step 5a: a site opens while the user's own site on the other level, or its partner, closes.
    template <int kLevel>
    TUFLP_INLINE void open_one_close_other(const Offer& offer, i64 offered, i64 gain) const {
        auto pair_with = [&](int other) {
            return kLevel == 1 ? layout.pairs(offer.site) + other : layout.pairs(other) + offer.site;
        };
        const int own_other = kLevel == 1 ? own2 : own1;
        const i64 without_other = kLevel == 1 ? without2 : without1, runner_up = price(offer.second);
        if (own_other != kNone) {
            const i64 left = offer.partner == own_other ? runner_up : offered;
            table.add(pair_with(own_other), lesser(left, without_other) - without_other - gain);
        }
        if (gain < 0 && offer.partner != own_other) {
            table.add(pair_with(offer.partner), lesser(runner_up, served) - served - gain);
        }
    }

    // Step 5b: both sites open. The user takes one of two better offers, so the smaller gain is
    // given back; and it may do better still by the route between the two.
    TUFLP_INLINE void open_both(int a, i64 gain1, int b, double first2) const {
        table.add(layout.pairs(a) + b, -greater(gain1, price(first2) - served));
    }

    TUFLP_INLINE void open_route(const Route& route, double rival) const {
        table.add(layout.pairs(route.j1) + route.j2,
                  price(route.cost) - price(greater(rival, route.cost)));
    }

    // Step 5c: both sites close. One is the user's own, and the other its own or its next.
    template <class Costs>
    TUFLP_INLINE void close_both(const Costs& costs, const Serving& serving, double ceiling) const {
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
        const i64 without_both = next2 == own2 ? price(past1) : without1;
        table.add(layout.pairs(own1) + own2, without_both - without1 - without2 + served);
        if (next2 != kNone && next2 != own2) table.add(layout.pairs(own1) + next2, price(past1) - without1);
        if (next1 != kNone && next1 != own1) table.add(layout.pairs(next1) + own2, price(past2) - without2);
    }
};

// Adds the user's share of each move to `table`, and returns its present price.
template <class Costs, class Notes, class Table>
TUFLP_INLINE i64 price_user(const Costs& costs, const UserPricing& price, bool pairs,
                            const Layout& layout, Notes& notes1, Notes& notes2, const Table& table) {
    const double ceiling = price.ceiling();
    Serving serving(ceiling, costs.open1, costs.open2);
    costs.survey(serving, pairs, notes1, notes2);
    const UserShare<Table> share(table, layout, price, pairs, serving, costs.solution);
    if (share.own1 != kNone) share.close_own_sites();

    int gaining = 0;  // the level-2 sites that this user would move to come first in notes2
    for (int k = 0; k < notes2.count; ++k) {
        const int b = notes2.met(k);
        if (share.template open_site<2>(notes2.offer_of(b, pairs)) < 0 && pairs) {
            notes2.met(k) = notes2.met(gaining);
            notes2.met(gaining++) = b;
        }
    }
    const bool unfiltered = Table::kCheapAdds && !pairs;
    costs.each_closed1(serving.limit1(pairs), pairs, unfiltered, notes1, [&](const Offer& offer) {
        const i64 gain = share.template open_site<1>(offer);
        for (int k = 0; gain < 0 && k < gaining; ++k) {
            share.open_both(offer.site, gain, notes2.met(k), notes2.first(notes2.met(k)));
        }
    });

    if (pairs) {
        costs.each_closed_pair(serving.best.cost, notes1, [&](const Route& route, double rival) {
            share.open_route(route, lesser(rival, notes2.first(route.j2)));
        });
        if (share.own1 != kNone) share.close_both(costs, serving, ceiling);
    }
    notes1.clear();
    notes2.clear();
    return share.served;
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
