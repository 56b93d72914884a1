// What a walk of one user's routes writes down.
#pragma once
#include "common/base.h"

namespace tuflp {

struct Route {
    double cost;
    int j1, j2;
};

// A closed site's two best routes with an open partner, and the partner in the first.
template <class Cost>
struct Offer {
    int site;
    Cost first;
    int partner;
    Cost second;
};

// The serving route, and the best open routes that avoid its level-1 and its level-2 site.
// Routes may be offered in any order, and more than once.
struct Serving {
    Route best, without1, without2;
    double limit;  // no open route from here on changes any of the three
    bool spare1, spare2;  // whether the level has a second open site

    TUFLP_INLINE Serving(double ceiling, int open1, int open2)
        : best{ceiling, kNone, kNone}, without1(best), without2(best), limit(ceiling),
          spare1(open1 > 1), spare2(open2 > 1) {}

    TUFLP_INLINE void offer(const Route& route) {
        if (below(route.cost, best.cost)) {
            if (route.j1 != best.j1) without1 = best;
            if (route.j2 != best.j2) without2 = best;
            best = route;
        } else {
            if (route.j1 != best.j1 && below(route.cost, without1.cost)) without1 = route;
            if (route.j2 != best.j2 && below(route.cost, without2.cost)) without2 = route;
        }
        limit = greater(spare1 ? without1.cost : best.cost, spare2 ? without2.cost : best.cost);
    }

    // A closed site of the level changes no move by a route from here on.
    TUFLP_INLINE double limit1(bool pairs) const { return pairs ? greater(without1.cost, limit) : without1.cost; }
    TUFLP_INLINE double limit2(bool pairs) const { return pairs ? greater(without2.cost, limit) : without2.cost; }
};

// For each closed site of one level that the walk met, its two best routes with an open partner.
// The storage belongs to one thread, and is clean again after each user.
template <class Lane>
struct Notes {
    Lane lane;
    int sites, count;
    double* costs;  // 2 * sites elements
    int* indices;   // 2 * sites + 1 elements

    // Threads that make the same notes together each clean a `share` of them.
    TUFLP_INLINE Notes(Lane lane, int sites, double* costs, int* indices, LoopShare share = {0, 1})
        : lane(lane), sites(sites), count(0), costs(costs), indices(indices) {
        TUFLP_NO_UNROLL for (int site = share.first; site < sites; site += share.step) first(site) = TUFLP_INF;
    }

    TUFLP_INLINE double& first(int site) const { return costs[lane.at(site)]; }
    TUFLP_INLINE double& second(int site) const { return costs[lane.at(sites + site)]; }
    TUFLP_INLINE int& partner(int site) const { return indices[lane.at(site)]; }
    TUFLP_INLINE int& met(int position) const { return indices[lane.at(sites + position)]; }

    TUFLP_INLINE Offer<double> offer_of(int site, bool pairs) const {
        return {site, first(site), pairs ? partner(site) : kNone, pairs ? second(site) : TUFLP_INF};
    }

    // Only paired flips can close the partner, so only they need it and the runner-up.
    TUFLP_INLINE void note(int site, double cost, int with, bool pairs) {
        const double before = first(site);
        const bool fresh = !below(before, TUFLP_INF);
        met(count) = site;
        count += fresh;
        first(site) = lesser(cost, before);
        if (!pairs) return;
        second(site) = fresh ? before : lesser(second(site), greater(cost, before));
        if (below(cost, before)) partner(site) = with;
    }

    TUFLP_INLINE void clear() {
        TUFLP_NO_UNROLL for (int k = 0; k < count; ++k) first(met(k)) = TUFLP_INF;
        count = 0;
    }
};

}  // namespace tuflp
