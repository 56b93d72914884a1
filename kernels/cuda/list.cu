// Finishes the neighbours' totals on the device, and picks each solution's best. Grid y is the solution.
#include "common/totals.h"
#include "cuda/device.cuh"

using namespace tuflp;

// A thread per run and tile of sites, here and below. `tiles` is how many the longest run has.
extern "C" __global__ void sum_site_tiles(int n1, int n2, BATCH_PARAMS, const double* fixed, int tiles,
                                          double* tile_sums) {
    if (grid_lane() >= kRuns * tiles) return;
    const SiteRun run(BATCH[blockIdx.y], fixed, grid_lane() / tiles);
    tile_sums[(i64)blockIdx.y * kRuns * tiles + grid_lane()] = run.tile_sum(grid_lane() % tiles);
}

extern "C" __global__ void sum_fixed_costs(int n1, int n2, BATCH_PARAMS, const double* fixed, int tiles,
                                           const double* tile_sums, double* after, long long* coarsest) {
    if (grid_lane() >= kRuns * tiles) return;
    const int number = grid_lane() / tiles, tile = grid_lane() % tiles;
    const double* sums = tile_sums + ((i64)blockIdx.y * kRuns + number) * tiles;
    double before = 0.0, behind = 0.0;
    for (int other = 0; other < tile; ++other) before += sums[other];
    for (int other = tiles - 1; other > tile; --other) behind += sums[other];
    SiteRun(BATCH[blockIdx.y], fixed, number).after_flips(tile, before, behind, after + (i64)blockIdx.y * 2 * (n1 + n2));
    if (grid_lane() == 0) coarsest[blockIdx.y] = kSettled;
}

// Threads go along the row of totals, which coalesces.
extern "C" __global__ void list_totals(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS, int kinds, int stage,
                                       double floor, double floor_size, double rounded_users,
                                       const double* fixed, const double* after, long long row_size,
                                       double* totals, long long* coarsest) {
    const Tables all = TABLES;
    const int index = blockIdx.y;
    if (all.orders(index).kinds == 0) return;
    const i64 own = finish_totals<true>(all.of(index), all.layout, BATCH[index],
                                        Finish{kinds, stage, floor, floor_size, rounded_users, fixed},
                                        all.orders(index).scale, after + (i64)index * 2 * (n1 + n2),
                                        totals + index * row_size, grid_lane(), grid_lanes());
    if (own != kSettled) atomicMax(coarsest + index, own);
}

struct Place {
    double total;
    i64 position;
    TUFLP_INLINE bool before(const Place& other) const {
        return total < other.total || (total == other.total && position < other.position);
    }
};

// A block finds places `begin` to `end` among the best of its `span` of a row. In each round it takes
// the least total that is left, and strikes it out. Threads meet by shuffles, and then in shared memory.
// A long row takes several launches; in the later ones, `origins` says where each total came from.
extern "C" __global__ void select_best(long long row_size, long long span, double* totals, int renamed,
                                       const long long* origins, long long top, long long begin, long long end,
                                       double* best, long long* positions) {
    double* row = totals + blockIdx.y * row_size;
    const i64 first = ((i64)blockIdx.y * gridDim.x + blockIdx.x) * top;
    Place* of_warp = reinterpret_cast<Place*>(tuflp_shared);
    for (i64 rank = begin; rank < end; ++rank) {
        Place least{TUFLP_INF, kNone};
        for (i64 k = blockIdx.x * span + threadIdx.x; k < lesser(row_size, (blockIdx.x + 1) * span); k += blockDim.x) {
            const double total = row[k];
            if (total < least.total) least = {total, k};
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
        if (least.position == kNone) {
            for (i64 k = first + rank + threadIdx.x; k < first + end; k += blockDim.x) {
                best[k] = TUFLP_INF;
                positions[k] = kNone;
            }
            return;
        }
        if (threadIdx.x == 0) {
            best[first + rank] = least.total;
            positions[first + rank] = renamed ? origins[blockIdx.y * row_size + least.position] : least.position;
            row[least.position] = TUFLP_INF;
        }
        __syncthreads();
    }
}

// A thread per chosen position, here and below: the sites of its move.
extern "C" __global__ void name_moves(int n1, int n2, BATCH_PARAMS, int rows1, int rows2, int kinds, long long top,
                                      const long long* positions, long long* moves) {
    if (grid_lane() >= top) return;
    const Solution solution = BATCH[blockIdx.y];
    const i64 position = positions[blockIdx.y * top + grid_lane()];
    i64* sites = moves + 2 * (blockIdx.y * top + grid_lane());
    const i64 swaps1 = kinds & kFlips ? n1 + n2 : 0, swaps2 = swaps1 + (i64)rows1 * n1;
    const i64 pairs = swaps2 + (i64)rows2 * n2;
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

// The chosen level-1 sites are no longer set aside.
extern "C" __global__ void bring_forward(int sites, long long top, const long long* positions, unsigned char* marked) {
    const i64 site = grid_lane() < top ? positions[blockIdx.y * top + grid_lane()] : kNone;
    if (site != kNone) marked[(i64)blockIdx.y * sites + site] = kOpen;
}
