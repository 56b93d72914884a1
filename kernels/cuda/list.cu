// Finishes the neighbours' totals on the device, and picks each solution's best.
#include "common/totals.h"
#include "cuda/device.cuh"

using namespace tuflp;

// Three threads a solution, one for each run. The sums are in order, as on every backend.
extern "C" __global__ void sum_fixed_costs(int n1, int n2, BATCH_PARAMS, const double* fixed,
                                           double* after, long long* coarsest) {
    const int thread = blockIdx.x * blockDim.x + threadIdx.x, index = thread / 3;
    if (index >= solutions) return;
    const DeviceSolution solution = BATCH.solution(index, BATCH.group_words(index / kWarp));
    sum_after_flips(solution, fixed, thread % 3, after + (i64)index * 2 * (n1 + n2));
    if (thread % 3 == 0) coarsest[index] = kSettled;
}

// A block per solution, with threads along the rows of its table, which coalesces.
extern "C" __global__ void list_totals(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS, int kinds, int stage,
                                       double floor, double floor_size, double rounded_users,
                                       const double* fixed, const double* after, long long row_size,
                                       double* totals, long long* coarsest) {
    const Tables all = TABLES;
    const int index = blockIdx.x;
    if (all.orders(index).kinds == 0) return;
    const DeviceSolution solution = BATCH.solution(index, BATCH.group_words(index / kWarp));
    const i64 own = finish_totals(all.of(index), all.layout, solution,
                                  Finish{kinds, stage, floor, floor_size, rounded_users, fixed},
                                  all.orders(index).scale, after + (i64)index * 2 * (n1 + n2),
                                  totals + index * row_size, threadIdx.x, blockDim.x);
    if (own != kSettled) atomicMax(coarsest + index, own);
}

// The most open sites on each level. A thread per solution; `most` starts at 0.
extern "C" __global__ void count_open(int n1, int n2, BATCH_PARAMS, long long* most) {
    const int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= solutions) return;
    atomicMax(most, (i64)BATCH.solution(index, nullptr).count1());
    atomicMax(most + 1, (i64)BATCH.solution(index, nullptr).count2());
}

struct Place {
    double total;
    i64 position;
    TUFLP_INLINE bool before(const Place& other) const {
        return total < other.total || (total == other.total && position < other.position);
    }
};

template <class Solution>
TUFLP_INLINE void write_sites(i64 position, const Layout& layout, int kinds, const Solution& solution, i64* sites) {
    const int n1 = layout.n1, n2 = layout.n2;
    const i64 swaps1 = kinds & kFlips ? n1 + n2 : 0, swaps2 = swaps1 + (i64)layout.rows1 * n1;
    const i64 pairs = swaps2 + (i64)layout.rows2 * n2;
    if (position < swaps1) {
        sites[0] = sites[1] = position;
    } else if (position < swaps2) {
        sites[0] = solution.listed((int)((position - swaps1) / n1));
        sites[1] = (position - swaps1) % n1;
    } else {
        const int row = (int)((position - (position < pairs ? swaps2 : pairs)) / n2);
        sites[0] = position < pairs ? n1 + solution.listed(n1 + row) : row;
        sites[1] = n1 + (position - swaps2) % n2;
    }
}

// A block per solution finds places `begin` to `end` of its best. In each round it takes the least
// total that is left, and strikes it out. Threads meet by shuffles, and then in shared memory.
extern "C" __global__ void select_best(int n1, int n2, BATCH_PARAMS, int rows1, int rows2, int kinds,
                                       long long row_size, double* totals, long long top,
                                       long long begin, long long end, double* best, long long* sites) {
    double* row = totals + blockIdx.x * row_size;
    Place* of_warp = reinterpret_cast<Place*>(tuflp_shared);
    for (i64 rank = begin; rank < end; ++rank) {
        Place least{TUFLP_INF, kNone};
        for (i64 k = threadIdx.x; k < row_size; k += blockDim.x) {
            if (row[k] < least.total) least = {row[k], k};
        }
        for (int distance = kWarp / 2; distance > 0; distance /= 2) {
            const Place other{__shfl_xor_sync(kWholeWarp, least.total, distance),
                              __shfl_xor_sync(kWholeWarp, least.position, distance)};
            if (other.before(least)) least = other;
        }
        if (threadIdx.x % kWarp == 0) of_warp[threadIdx.x / kWarp] = least;
        __syncthreads();
        for (int warp = 0; warp < (int)blockDim.x / kWarp; ++warp) {
            if (of_warp[warp].before(least)) least = of_warp[warp];
        }
        const i64 first = blockIdx.x * top;
        if (least.position == kNone) {
            for (i64 k = first + rank + threadIdx.x; k < first + end; k += blockDim.x) {
                best[k] = TUFLP_INF;
                sites[2 * k] = sites[2 * k + 1] = kNone;
            }
            return;
        }
        if (threadIdx.x == 0) {
            best[first + rank] = least.total;
            row[least.position] = TUFLP_INF;
            write_sites(least.position, Layout{n1, n2, rows1, rows2}, kinds,
                        BATCH.solution(blockIdx.x, nullptr), sites + 2 * (first + rank));
        }
        __syncthreads();
    }
}
