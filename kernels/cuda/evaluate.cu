// Evaluates a batch of solutions by finding each user's first open pair.
//
// A warp is 32 solutions on one tile of users (grid y: the group; the warps along x: the tiles).
// Each lane reads one of the user's next 32 sorted entries, which coalesces, and ANDs its two sites'
// words in shared memory: the solutions in which that route is open. Transposed across the warp,
// these give each lane the open entries of its own solution. With a lane per solution reading
// entry after entry, most lanes would idle while the deepest walks on. Float64 is used once a user.
#include "common/totals.h"
#include "cuda/device.cuh"

using namespace tuflp;

// A word holds a site's bit in each of a group of 32 solutions. A thread per (group, site), with the
// sites along x, so that reading a row's bytes coalesces.
extern "C" __global__ void pack_bits(int n1, int n2, BATCH_PARAMS, unsigned* words) {
    const int site = grid_lane(), first = blockIdx.y * kWarp;
    if (site >= n1 + n2) return;
    u32 word = 0;
    for (int bit = 0; bit < lesser(kWarp, solutions - first); ++bit) word |= (u32)BATCH[first + bit].open(site) << bit;
    words[(i64)blockIdx.y * (n1 + n2) + site] = word;
}

// The whole block must call this. Words that outgrow shared memory are read where they are.
TUFLP_INLINE const u32* stage_words(const u32* words, int sites, bool in_shared) {
    const u32* source = words + (i64)blockIdx.y * sites;
    if (!in_shared) return source;
    u32* staged = reinterpret_cast<u32*>(tuflp_shared);
    for (int site = threadIdx.x; site < sites; site += blockDim.x) staged[site] = source[site];
    __syncthreads();
    return staged;
}

// Lane k's bit j becomes lane j's bit k.
TUFLP_INLINE u32 transpose_warp(u32 bits) {
    u32 low = 0x0000ffffu;
    for (int distance = kWarp / 2; distance > 0; distance /= 2, low ^= low << distance) {
        const u32 other = __shfl_xor_sync(kWholeWarp, bits, distance);
        bits = threadIdx.x & distance ? (bits & ~low) | (other >> distance & low)
                                      : (bits & low) | (other << distance & ~low);
    }
    return bits;
}

// The position of this lane's first open entry, or kNone. The whole warp must call this.
TUFLP_INLINE int first_open(const KernelData& data, const u32* words, int user, bool walking) {
    const u32* entries = data.prefix_sites + (i64)user * data.prefix;
    const Packing packing(data.n1);
    int found = kNone;
    for (int first = 0; first < data.prefix; first += kWarp) {
        const u32 waiting = __ballot_sync(kWholeWarp, walking && found == kNone);
        if (!waiting) break;
        const int k = first + threadIdx.x % kWarp;
        const u32 sites = entries[lesser(k, data.prefix - 1)];
        const u32 open = transpose_warp(words[packing.site1(sites)] & words[data.n1 + packing.site2(sites)] & waiting);
        if (open) found = first + __ffs(open) - 1;
    }
    return found;
}

template <class Costs>
TUFLP_INLINE void evaluate_tiles(const KernelData& data, const Batch& batch, const u32* words,
                                 int begin, int end, int tile_users, double* tile_sums) {
    const int index = blockIdx.y * kWarp + threadIdx.x % kWarp;
    const int tile = begin / tile_users + (blockIdx.x * blockDim.x + threadIdx.x) / kWarp;
    const i64 tile_start = (i64)tile * tile_users;
    if (tile_start >= end) return;

    // Lanes past the batch's end still read entries for the others.
    const bool present = index < batch.solutions;
    const Solution solution = batch[present ? index : 0];
    const bool walking = present && solution.count1() > 0 && solution.count2() > 0;
    KernelData direct = data;
    direct.prefix = 0;
    // A tile can span launches; going on from its sum keeps the order of the additions.
    const i64 slot = (i64)tile * batch.solutions + index;
    double sum = !walking ? TUFLP_INF : tile_start < begin ? tile_sums[slot] : 0.0;
    const int last = (int)lesser(tile_start + tile_users, (i64)end);
    for (int user = (int)greater(tile_start, (i64)begin); user < last; ++user) {
        const int depth = first_open(data, words, user, walking);
        if (!walking) continue;
        const double cost = depth != kNone
                                ? data.prefix_cost[(i64)user * data.prefix + depth]
                                : cheapest_open(Costs(direct, solution, user));
        sum += data.weight[user] * cost;
    }
    if (present) tile_sums[slot] = sum;
}

#define EVALUATE_KERNEL(name, Costs)                                                              \
    extern "C" __global__ void name(DATA_PARAMS, BATCH_PARAMS, const unsigned* words,             \
                                    int words_in_shared, int begin, int end, int tile_users,      \
                                    double* tile_sums) {                                          \
        evaluate_tiles<Costs>(DATA, BATCH, stage_words(words, n1 + n2, words_in_shared), begin,   \
                              end, tile_users, tile_sums);                                        \
    }

EVALUATE_KERNEL(evaluate_dense, DenseCosts)
EVALUATE_KERNEL(evaluate_legs, LegCosts)

// A thread per solution and tile of sites, with the tiles along y. Their sums come before the users'.
extern "C" __global__ void sum_open_sites(int n1, int n2, int solutions, const unsigned* words, const double* fixed,
                                          double* tile_sums) {
    const int index = grid_lane(), first = blockIdx.y * kSiteTile;
    if (index >= solutions) return;
    double sum = 0.0;
    for (int site = first; site < lesser(n1 + n2, first + kSiteTile); ++site) {
        if (words[(i64)(index / kWarp) * (n1 + n2) + site] >> index % kWarp & 1) sum += fixed[site];
    }
    tile_sums[(i64)blockIdx.y * solutions + index] = sum;
}

// A thread per solution adds its tiles, in the order of every backend.
extern "C" __global__ void sum_totals(int solutions, int tiles, const double* tile_sums, double* totals) {
    const int index = grid_lane();
    if (index >= solutions) return;
    double total = 0.0;
    for (int tile = 0; tile < tiles; ++tile) total += tile_sums[(i64)tile * solutions + index];
    // A weightless user without a route gave 0 * inf.
    totals[index] = lesser(total, TUFLP_INF);
}
