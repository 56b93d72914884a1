// Steps along a prefix without a branch for each entry.
#pragma once
#include "common/base.h"

namespace tuflp {

// Walks test a stride of entries at once, and then visit those that passed. A branch on each
// entry could not be predicted on a CPU, and would split a warp on a GPU.
constexpr int kStride = 16;

// Most walks end before this entry. It is in the cache, where a prefix's last entry is not, so it is asked first.
constexpr int kNearEntry = 2 * kStride - 1;

// Bit j says whether entry `first + j` passes. A test may set higher bits too, kStride apart.
template <class Test>
TUFLP_INLINE u32 test_stride(int first, int end, Test test) {
    u32 mask = 0;
    if (first + kStride <= end) {
        for (int j = kStride - 1; j >= 0; --j) mask = 2 * mask + test(first + j);
    } else {
        for (int k = end - 1; k >= first; --k) mask = 2 * mask + test(k);
    }
    return mask;
}

// Visits the entries of a mask in order, until a visit returns false.
template <class Visit>
TUFLP_INLINE void each_passed(u32 mask, int first, Visit visit) {
    while (mask && visit(first + TUFLP_LOWEST_BIT(mask))) mask &= mask - 1;
}

}  // namespace tuflp
