// One step of the volume algorithm on the Lagrangian relaxation, for one node of the tree.
// docs/bounds.md has the method, and backends/numpy/relaxation.py states it in plain array code.
//
// A step is: every user bids at its trial multipliers; the suppliers and the sites are chosen; every user
// turns its direction; the step length is set.
// What is summed over users is an integer, so the order does not matter.
#pragma once
#include "common/price_user.h"

namespace tuflp {

// These two have the fields of NumPy records in backends/relaxation.py.
struct Ascent {
    double scale, cap, unit_pace, least_pace;
    double mix, growth, shrinkage, most_rate;
    i64 patience, target, cutoff;
    i64 fewest[2], most[2];
    i64 one_supplier;  // legs on two levels: all users of a level-1 site must go on to the same level-2 site
};

struct Ledger {
    i64 bound, steps, misses, accepted, finished;
    i64 prices, norm;  // sums over the users, within a step
    double rate, length;
};

constexpr i64 kNoBound = -(1LL << 62);
constexpr double kNormUnit = 1 << 20;
// A user's price counts this much less than its bids assume, which covers all their rounding.
constexpr i64 kRoundingUnits = 3;

// One node. A user has `width` Lagrange multipliers: its price, and one for each level-2 site if several.
// A site's load is what the users bid for it, and its slack is its fixed cost less that.
struct Node {
    int n1, n2, width;
    const u8* state;  // kLocked, with or without kOpen, for the sites that are decided
    double *centre, *direction;
    Ledger* ledger;
    i64 *loads, *slack;
    u8* chosen;
    double* usage;

    TUFLP_INLINE bool finished() const { return ledger->finished; }
    TUFLP_INLINE bool closed(int site) const { return state[site] == kLocked; }
    TUFLP_INLINE bool free(int site) const { return !(state[site] & kLocked); }
    TUFLP_INLINE double mix(const Ascent& ascent) const { return ledger->steps == 0 ? 1.0 : ascent.mix; }

    // With one supplier, the sites' loads are followed by one for each second leg, and then by the suppliers.
    TUFLP_INLINE i64 second_leg_slot(int a, int b) const { return n1 + n2 + (i64)a * n2 + b; }
    TUFLP_INLINE i64& supplier(int a) const { return loads[second_leg_slot(n1, 0) + a]; }
};

TUFLP_INLINE i64 load_slots(int n1, int n2, const Ascent& ascent) { return n1 + n2 + (ascent.one_supplier ? (i64)n1 * (n2 + 1) : 0); }

// On legs, which level-2 sites a user's bids for a level-1 site go through.
enum class Via { kOwnBest, kEach, kSupplier };

// A user at its trial multipliers. Those of level 2 go into notes2, and are inf for a closed site.
template <class Notes>
struct Bidder {
    const KernelData& data;
    const Node& node;
    Notes &notes1, &notes2;
    const int user;
    const double floor, rate, pace;
    const bool one_supplier;
    double price;

    TUFLP_INLINE Bidder(const KernelData& data, const Ascent& ascent, const Node& node, Notes& notes1,
                        Notes& notes2, int user)
        : data(data), node(node), notes1(notes1), notes2(notes2), user(user), floor(data.floor[user]),
          rate(data.weight[user] * ascent.scale), pace(greater(data.weight[user] * ascent.unit_pace, ascent.least_pace)),
          one_supplier(ascent.one_supplier) {
        const double length = node.ledger->length * pace, cap = ascent.cap;
        const double *centre = node.centre + (i64)user * node.width, *direction = node.direction + (i64)user * node.width;
        auto trial = [&](int k) { return lesser(greater(centre[k] + length * direction[k], 0.0), cap); };
        price = trial(0);
        multiplier(0) = 0.0;
        const u8* state = node.state + node.n1;
        for (int b = 0, count = node.width - 1; b < count; ++b) {
            const double own = trial(1 + b);
            multiplier(b) = state[b] == kLocked ? TUFLP_INF : state[b] & kLocked ? 0.0 : own;
        }
    }

    TUFLP_INLINE double& multiplier(int b) const { return notes2.first(b); }
    TUFLP_INLINE double above(double cost) const { return (cost - floor) * rate; }

    // No route of entry k, or of a later one, is above the floor by less than this.
    template <bool kLegs>
    TUFLP_INLINE double lowest(int k) const {
        const i64 entry = (i64)user * data.prefix + k;
        const double cost = data.prefix_cost[entry];
        return above(kLegs ? cost + data.trunk_lowest[(int)data.prefix_sites[entry]] : cost);
    }

    // Whether the bids all lie within so many entries of the prefix.
    template <bool kLegs>
    TUFLP_INLINE bool ends_within(int entries) const {
        if (entries >= (i64)data.widest * (kLegs ? 1 : data.n2)) return true;
        auto ends_at = [&](int k) { return !below(lowest<kLegs>(k), price); };
        return (entries > kNearEntry && ends_at(kNearEntry)) || (entries > 0 && ends_at(entries - 1));
    }

    TUFLP_INLINE Via via_when_bidding() const { return one_supplier ? Via::kEach : Via::kOwnBest; }
    TUFLP_INLINE Via via_when_turning() const { return one_supplier ? Via::kSupplier : Via::kOwnBest; }

    // A bid is a route, with its multiplier, that is below the price. These visit the bids through one
    // level-1 site as (level-1 site, level-2 site, cost). On dense costs only the best one counts.
    template <class Visit>
    TUFLP_INLINE void bid_on_legs(int a, double first_leg, Via via, Visit visit) const {
        if (via == Via::kOwnBest) return bid_via_own_best(a, first_leg, visit);
        if (via == Via::kEach) return bid_via_each(a, first_leg, visit);
        const int b = (int)node.supplier(a);
        const double cost = above(first_leg + data.trunk[(i64)a * data.n2 + b]) + multiplier(b);
        if (below(cost, price)) visit(a, b, cost);
    }

    // It also visits some routes at the price, which bid nothing: that costs less than a branch.
    template <class Visit>
    TUFLP_INLINE void bid_via_each(int a, double first_leg, Visit visit) const {
        const double* trunk = data.trunk_sorted + (i64)a * data.n2;
        double bare;
        for (int k = 0; k < data.n2 && below(bare = above(first_leg + trunk[k]), price); ++k) {
            const int b = data.trunk_order[(i64)a * data.n2 + k];
            visit(a, b, lesser(bare + multiplier(b), price));
        }
    }

    template <class Visit>
    TUFLP_INLINE void bid_via_own_best(int a, double first_leg, Visit visit) const {
        const double* trunk = data.trunk_sorted + (i64)a * data.n2;
        double best = price, bare;
        int partner = kNone;
        for (int k = 0; k < data.n2 && below(bare = above(first_leg + trunk[k]), best); ++k) {
            const int b = data.trunk_order[(i64)a * data.n2 + k];
            const double cost = bare + multiplier(b);
            partner += -(int)below(cost, best) & (b - partner);
            best = lesser(cost, best);
        }
        if (partner != kNone) visit(a, partner, best);
    }

    template <class Visit>
    TUFLP_INLINE void bid_on_dense(int a, Visit visit) const {
        const stored_double* routes = data.cost + ((i64)(user - data.first_resident) * data.n1 + a) * data.n2;
        double best = price;
        int partner = kNone;
        for (int b = 0; b < data.n2; ++b) {
            const double cost = above(routes[b]) + multiplier(b);
            if (below(cost, best)) best = cost, partner = b;
        }
        if (partner != kNone) visit(a, partner, best);
    }

    // Visits the bids for the level-1 sites that are `wanted`.
    template <bool kLegs, class Wanted, class Visit>
    TUFLP_INLINE void each_bid(Wanted wanted, Via via, Visit visit) const {
        if (ends_within<kLegs>(data.prefix)) return walk_bids<kLegs>(wanted, via, visit);
        if constexpr (kLegs) {
            FirstLegs{data, user}.each_below(cost_past(floor, rate, price), wanted,
                                             [&](int a, double first_leg) { bid_on_legs(a, first_leg, via, visit); });
        } else {
            for (int a = 0; a < data.n1; ++a) {
                if (wanted(a)) bid_on_dense(a, visit);
            }
        }
    }

    template <bool kLegs, class Wanted, class Visit>
    TUFLP_INLINE void walk_bids(Wanted wanted, Via via, Visit visit) const {
        const int prefix = data.prefix;
        const double* sorted = data.prefix_cost + (i64)user * prefix;
        const u32* sites = data.prefix_sites + (i64)user * prefix;
        const Packing packing(data.n1);
        auto site1 = [&](int k) { return kLegs ? (int)sites[k] : packing.site1(sites[k]); };
        auto note = [&](int a, int b, double bare) {
            const double cost = bare + multiplier(b), before = notes1.first(a);
            if (!below(cost, price) || below(before, cost) || (!below(cost, before) && b > notes1.partner(a))) return;
            notes1.note(a, cost, b, false);
            notes1.partner(a) = b;
        };
        for (int first = 0; first < prefix && below(lowest<kLegs>(first), price); first += kStride) {
            auto test = [&](int k) { return (u32)wanted(site1(k)); };
            each_passed(test_stride(first, prefix, test), first, [&](int k) {
                const double bare = lowest<kLegs>(k);
                if (!below(bare, price)) return false;
                if (!kLegs) note(site1(k), packing.site2(sites[k]), bare);
                else if (data.n2 == 1) visit(site1(k), 0, bare);
                else bid_on_legs(site1(k), sorted[k], via, visit);
                return true;
            });
        }
        for (int k = 0; !kLegs && k < notes1.count; ++k) {
            visit(notes1.met(k), notes1.partner(notes1.met(k)), notes1.first(notes1.met(k)));
        }
        if (!kLegs) notes1.clear();
    }

    // These two add to the sites' loads. The second returns the user's part of the bound.
    template <bool kLegs, class Table>
    TUFLP_INLINE void bid_for_level1(const Table& loads) const {
        each_bid<kLegs>([&](int a) { return !node.closed(a); }, via_when_bidding(), [&](int a, int b, double cost) {
            loads.add(one_supplier ? node.second_leg_slot(a, b) : a, (i64)(price - cost));
        });
    }

    template <class Table>
    TUFLP_INLINE i64 bid_for_level2(const Table& loads) const {
        for (int b = 0, count = node.width - 1; b < count; ++b) {
            loads.add(node.n1 + b, (i64)(below(multiplier(b), TUFLP_INF) ? multiplier(b) : 0.0));
        }
        return (i64)price - kRoundingUnits;
    }

    template <bool kLegs, class Visit>
    TUFLP_INLINE void each_chosen_bid(Visit visit) const {
        each_bid<kLegs>([&](int a) { return node.chosen[a]; }, via_when_turning(), visit);
    }

    // Moves the centre if the trial was better, and mixes the subgradient into the direction.
    // each_partner(visit) visits the level-2 site of each bid for a chosen site. Returns the user's part
    // of the direction's norm.
    template <class EachPartner>
    TUFLP_INLINE i64 turn(const Ascent& ascent, EachPartner each_partner) const {
        double* __restrict__ centre = node.centre + (i64)user * node.width;
        double* __restrict__ direction = node.direction + (i64)user * node.width;
        const double mix = node.mix(ascent), keep = 1.0 - mix;
        const int width = node.width;
        const u8 *chosen = node.chosen + node.n1, *state = node.state + node.n1;
        if (node.ledger->accepted) {
            centre[0] = price;
            for (int b = 0; b + 1 < width; ++b) centre[1 + b] = below(multiplier(b), TUFLP_INF) ? multiplier(b) : 0.0;
        }
        direction[0] = keep * direction[0] + mix;
        for (int b = 0; b + 1 < width; ++b) direction[1 + b] = keep * direction[1 + b] - mix * chosen[b];
        each_partner([&](int b) {
            direction[0] -= mix;
            if (width > 1) direction[1 + b] += mix;
        });

        // A multiplier that is held at 0 takes no part in the step. A direction that has faded to nearly 0 becomes 0.
        auto square = [&](int k, bool moves) {
            const double own = (moves & (direction[k] * direction[k] > 1e-20)) ? direction[k] : 0.0;
            direction[k] = own;
            return (i64)(((centre[k] > 0) | (own > 0)) ? own * own * kNormUnit : 0.0);
        };
        i64 norm = square(0, true);
        for (int b = 0; b + 1 < width; ++b) norm += square(1 + b, !(state[b] & kLocked));
        return (i64)((double)norm * pace);
    }
};

// A level-1 site takes the supplier for which its users bid most, and of equal ones the first.
TUFLP_INLINE void choose_supplier(const Node& node, int a) {
    i64* bids = node.loads + node.second_leg_slot(a, 0);
    i64 most = 0, supplier = 0;
    for (int b = 0; b < node.n2; ++b) {
        if (bids[b] > most) most = bids[b], supplier = b;
        bids[b] = 0;
    }
    node.loads[a] = most, node.supplier(a) = supplier;
}

// The free sites of a level up to this one, in the order of (slack, site), are chosen.
struct Bar {
    i64 slack;
    int site;
    TUFLP_INLINE bool admits(i64 other_slack, int other_site) const {
        return other_slack < slack || (other_slack == slack && other_site <= site);
    }
};

// Chooses the sites of least slack that the counts allow, and keeps the trial if its bound is the
// best. `team` shares out the sites: it has lane, lanes, sum(), and bar() for the k-th least.
template <class Team>
TUFLP_INLINE void choose_sites(const Node& node, const Ascent& ascent, const i64* fixed, const Team& team) {
    const int n = node.n1 + node.n2;
    auto slack = [&](int site) { return node.loads[site]; };  // once the first loop has made it so
    const i64 deepest = -(1LL << 61) / n;  // below this, the sum could overflow
    i64 total = 0, too_deep = 0;
    for (int level = 0; level < 2; ++level) {
        const int begin = level ? node.n1 : 0, end = level ? n : node.n1;
        i64 counts = 0;  // low half: the sites fixed as open; high half: the free ones of negative slack
        for (int site = begin + team.lane; site < end; site += team.lanes) {
            const u8 state = node.state[site];
            const i64 own = node.loads[site] = fixed[site] - node.loads[site];
            counts += state & kLocked ? state & kOpen : (i64)(own < 0) << 32;
        }
        counts = team.sum(counts);
        const i64 open = counts & 0xffffffff, paying = counts >> 32;
        const i64 wanted = lesser(greater(paying, ascent.fewest[level] - open), ascent.most[level] - open);
        const Bar bar = wanted == paying ? Bar{0, kNone}
                        : wanted == 0    ? Bar{kNoBound, kNone}
                                         : team.bar(node, slack, begin, end, wanted);
        for (int site = begin + team.lane; site < end; site += team.lanes) {
            const u8 state = node.state[site];
            const i64 own = slack(site);
            const bool chosen = state & kLocked ? state & kOpen : bar.admits(own, site);
            node.chosen[site] = chosen;
            total += chosen ? greater(own, deepest) : 0;
            too_deep += own < deepest;
        }
    }
    const Ledger before = *node.ledger;
    const double mix = node.mix(ascent);
    total = team.sum(total) + before.prices;
    if (team.sum(too_deep)) total = kNoBound;
    const bool accepted = before.steps == 0 || total > before.bound;
    for (int level = 0; level < 2; ++level) {
        for (int site = (level ? node.n1 : 0) + team.lane; site < (level ? n : node.n1); site += team.lanes) {
            if (accepted) node.slack[site] = slack(site);
            node.usage[site] = (1.0 - mix) * node.usage[site] + mix * node.chosen[site];
            node.loads[site] = 0;
        }
    }
    if (team.lane != 0) return;
    node.ledger->accepted = accepted;
    node.ledger->prices = 0;
    if (accepted) node.ledger->bound = total;
}

// The next step aims at the target, more boldly after a success and less after some failures.
TUFLP_INLINE void set_step_length(Ledger& ledger, const Ascent& ascent) {
    if (ledger.accepted) {
        ledger.misses = 0;
        ledger.rate = lesser(ledger.rate * ascent.growth, ascent.most_rate);
    } else if (++ledger.misses >= ascent.patience) {
        ledger.misses = 0;
        ledger.rate *= ascent.shrinkage;
    }
    const double gap = lesser((double)(ascent.target - ledger.bound), ascent.cap);
    ledger.length = ledger.rate * gap * kNormUnit / (double)greater(ledger.norm, (i64)1024);
    ledger.norm = 0;
    ledger.finished = ledger.bound >= ascent.cutoff;
    ++ledger.steps;
}

// The arrays of many nodes, each with a leading axis of nodes. A node's values are its centre, its
// direction, its usages and its slacks.
struct Nodes {
    int n1, n2, users, width;
    const u8* states;
    double* values;
    Ledger* ledgers;
    i64* loads;
    u8* chosen;
    i64 loads_each;

    TUFLP_INLINE Node operator[](int index) const {
        const i64 n = n1 + n2, sites = index * n, multipliers = (i64)users * width;
        double *centre = values + index * 2 * (multipliers + n), *usage = centre + 2 * multipliers;
        return {n1, n2, width, states + sites, centre, centre + multipliers,
                ledgers + index, loads + index * loads_each, reinterpret_cast<i64*>(usage + n), chosen + sites, usage};
    }
};

}  // namespace tuflp
