// The counts and the fixed sites; backends/site_limits.py states the same in plain array code.
#pragma once
#include "common/solution.h"

namespace tuflp {

struct SiteLimits {
    // The fewest and the most open sites of level 1, and of level 2. Then each site's status:
    // 1 if it must be open, -1 if it must be closed, and else 0.
    const i64* numbers;

    TUFLP_INLINE i64 status(int site) const { return numbers[4 + site]; }
    TUFLP_INLINE bool is_disobeyed(int site, bool open) const { return status(site) == (open ? -1 : 1); }

    // How many sites a level (0 or 1) has too many; or if it is negative, too few.
    TUFLP_INLINE i64 excess(int level, i64 count) const {
        return count - lesser(greater(count, numbers[2 * level]), numbers[2 * level + 1]);
    }

    // This lane's share of the count of fixed sites that the solution disobeys; `lanes` threads share the work.
    TUFLP_INLINE i64 count_disobeyed(const Solution& solution, int lane, int lanes) const {
        i64 count = 0;
        TUFLP_NO_UNROLL for (int site = lane; site < solution.n1 + solution.n2; site += lanes) count += is_disobeyed(site, solution.open(site));
        return count;
    }

    // Whether a solution that disobeys so many sites keeps to all limits once sites x and y have flipped.
    TUFLP_INLINE bool allows_move(const Solution& solution, i64 disobeyed, int x, int y) const {
        i64 count1 = solution.count1(), count2 = solution.count2();
        auto flip = [&](int site) {
            const bool open = solution.open(site);
            (site < solution.n1 ? count1 : count2) += open ? -1 : 1;
            disobeyed += (int)is_disobeyed(site, !open) - (int)is_disobeyed(site, open);
        };
        flip(x);
        if (y != x) flip(y);
        return disobeyed == 0 && excess(0, count1) == 0 && excess(1, count2) == 0;
    }
};

}  // namespace tuflp
