// The cost accessor for dense instances: one user's routes, seen from one solution.
// Each query walks the sorted prefix if that reaches far enough, and else reads the costs directly.
// leg_costs.h has the same members.
#pragma once
#include "common/records.h"

namespace tuflp {

template <class Solution>
struct DenseCosts {
    static constexpr bool kLegs = false;

    const Solution& solution;
    int n1, n2, open1, open2, prefix;
    const stored_double* cost;
    const double* sorted_cost;
    const u32* sorted_sites;

    TUFLP_INLINE DenseCosts(const Network& net, const Solution& solution, int user)
        : solution(solution), n1(net.n1), n2(net.n2),
          open1(solution.count1()), open2(solution.count2()), prefix(net.prefix),
          cost(net.cost + (i64)(user - net.first_resident) * n1 * n2),
          sorted_cost(net.prefix_cost + (i64)user * prefix),
          sorted_sites(net.prefix_sites + (i64)user * prefix) {}

    TUFLP_INLINE double at(int a, int b) const { return cost[(i64)a * n2 + b]; }

    TUFLP_INLINE bool covers(double limit) const {
        return prefix == (i64)n1 * n2 || (prefix > 0 && sorted_cost[prefix - 1] >= limit);
    }

    // Visits every open route below `limit`, which the visitor may lower.
    template <class Visit>
    TUFLP_INLINE void each_open(const double& limit, Visit visit) const {
        // The walk is about n1 * n2 / pairs deep; a direct read costs about two steps of it.
        const i64 pairs = (i64)open1 * open2;
        if (pairs > 0xffff || pairs * pairs > (i64)n1 * n2) {
            for (int k = 0; k < prefix && sorted_cost[k] < limit; ++k) {
                const int a = site1(sorted_sites[k]), b = site2(sorted_sites[k]);
                if (solution.open(a) & solution.open(n1 + b)) visit(Route{sorted_cost[k], a, b});
            }
            if (covers(limit)) return;
        }
        for (int k1 = 0; k1 < open1; ++k1) {
            const int a = solution.listed(k1);
            for (int k2 = 0; k2 < open2; ++k2) {
                const int b = solution.listed(n1 + k2);
                if (at(a, b) < limit) visit(Route{at(a, b), a, b});
            }
        }
    }

    // Notes the routes with one closed site: below limit1 on level 1, below limit2 on level 2.
    template <class Notes>
    TUFLP_INLINE void note_closed(const Serving&, double limit1, double limit2, bool pairs,
                                  Notes& notes1, Notes& notes2) const {
        const bool walk1 = covers(limit1), walk2 = covers(limit2);
        const double limit = greater(walk1 ? limit1 : -TUFLP_INF, walk2 ? limit2 : -TUFLP_INF);
        for (int k = 0; k < prefix && sorted_cost[k] < limit; ++k) {
            const int a = site1(sorted_sites[k]), b = site2(sorted_sites[k]);
            const bool has1 = solution.open(a), has2 = solution.open(n1 + b);
            if (has1 == has2) continue;
            if (has2) {
                if (walk1) notes1.offer(a, sorted_cost[k], b, pairs);
            } else if (walk2) {
                notes2.offer(b, sorted_cost[k], a, pairs);
            }
        }
        for (int a = 0; !walk1 && a < n1; ++a) {
            for (int k = 0; k < open2 && !solution.open(a); ++k) {
                const int b = solution.listed(n1 + k);
                if (at(a, b) < limit1) notes1.offer(a, at(a, b), b, pairs);
            }
        }
        for (int k = 0; !walk2 && k < open1; ++k) {
            const int a = solution.listed(k);
            for (int b = 0; b < n2; ++b) {
                if (at(a, b) < limit2 && !solution.open(n1 + b)) notes2.offer(b, at(a, b), a, pairs);
            }
        }
    }

    // Visits (site, best cost, its partner, second cost) for the closed level-1 sites below `limit`.
    template <class Notes, class Visit>
    TUFLP_INLINE void each_closed1(double, bool pairs, bool, const Notes& notes1, Visit visit) const {
        for (int k = 0; k < notes1.count; ++k) {
            const int a = notes1.met(k);
            visit(a, notes1.first(a), pairs ? notes1.partner(a) : kNone,
                  pairs ? notes1.second(a) : TUFLP_INF);
        }
    }

    // Visits (route, rival) for each route between two closed sites that beats its rival: the
    // lesser of `limit` and the best route of its level-1 site with an open partner.
    template <class Notes, class Visit>
    TUFLP_INLINE void each_closed_pair(double limit, const Notes& notes1, Visit visit) const {
        auto check = [&](const Route& route) {
            if (solution.open(route.j1) | solution.open(n1 + route.j2)) return;
            const double rival = lesser(notes1.first(route.j1), limit);
            if (route.cost < rival) visit(route, rival);
        };
        if (covers(limit)) {
            for (int k = 0; k < prefix && sorted_cost[k] < limit; ++k) {
                check(Route{sorted_cost[k], site1(sorted_sites[k]), site2(sorted_sites[k])});
            }
            return;
        }
        for (int a = 0; a < n1; ++a) {
            for (int b = 0; b < n2; ++b) {
                if (at(a, b) < limit) check(Route{at(a, b), a, b});
            }
        }
    }
};

}  // namespace tuflp
