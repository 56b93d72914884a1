// The ways to find the users' best open routes, and the choice among them. docs/ways.md describes
// them. All give the same bits, so the choice changes only the speed.
#pragma once
#include "common/first_legs.h"

namespace tuflp {

// backends/protocol.py has the same values.
enum Way {
    kAnyWay,
    kDirect,   // the least over the open sites' costs, with no walk
    kByRoute,  // a walk of the sorted routes, to the first open pair
    kBySite,   // legs only: a walk of the sorted level-1 sites, each with its best open supplier
};

// What each way would cost, in any one unit. A way that this call cannot take costs inf.
struct Work {
    double direct, by_route, by_site;

    TUFLP_INLINE double of(Way way) const { return way == kDirect ? direct : way == kByRoute ? by_route : by_site; }
};

// The way of least work, unless one is `forced`. A forced way that the call cannot take gives a walk.
TUFLP_INLINE Way choose_way(const Work& work, int forced) {
    const Way walk = below(work.by_site, work.by_route) ? kBySite : kByRoute;
    const Way wanted = forced != kAnyWay ? (Way)forced : below(work.of(walk), work.direct) ? walk : kDirect;
    return below(work.of(wanted), TUFLP_INF) ? wanted : walk;
}

// The same choice, for a call that has only the direct way and one kind of walk.
TUFLP_INLINE bool goes_direct(double direct_work, double walk_work, int forced) {
    return choose_way({direct_work, walk_work, walk_work}, forced) == kDirect;
}

}  // namespace tuflp
