// Evaluates a batch of solutions by finding each user's first open pair.
//
// A warp is 32 solutions on one tile of users (grid y: the group; the warps along x: the tiles).
// Its lanes read the same sorted entry, so each read is one broadcast, and test their own bit of
// the two sites' words in shared memory. Float64 is only used once per user, for the sum.
#include "cuda/device.cuh"

using namespace tuflp;

template <template <class> class Costs>
TUFLP_INLINE void evaluate_tiles(const Network& net, const Batch& batch, bool words_in_shared,
                                 int begin, int end, int tile_users, double* tile_sums) {
    const u32* words = batch.stage_words(blockIdx.y, words_in_shared);
    const int index = blockIdx.y * kWarp + threadIdx.x % kWarp;
    const int tile = begin / tile_users + (blockIdx.x * blockDim.x + threadIdx.x) / kWarp;
    const i64 tile_start = (i64)tile * tile_users;
    if (index >= batch.solutions || tile_start >= end) return;

    const DeviceSolution solution = batch.solution(index, words);
    Network direct = net;
    direct.prefix = 0;
    // A tile can span launches; going on from its sum keeps the order of the additions.
    double* slot = tile_sums + (i64)tile * batch.capacity + index;
    double sum = tile_start < begin ? *slot : 0.0;
    const int last = (int)lesser(tile_start + tile_users, (i64)end);
    for (int user = (int)greater(tile_start, (i64)begin); user < last; ++user) {
        const i64 row = (i64)user * net.prefix;
        int depth = 0;
        for (; depth < net.prefix; ++depth) {
            const u32 sites = net.prefix_sites[row + depth];
            if (words[site1(sites)] & words[net.n1 + site2(sites)] & solution.lane.bit) break;
        }
        const double cost = depth < net.prefix
                                ? net.prefix_cost[row + depth]
                                : cheapest_open(Costs<DeviceSolution>(direct, solution, user));
        sum += net.weight[user] * cost;
    }
    *slot = sum;
}

#define EVALUATE_KERNEL(name, Costs)                                                          \
    extern "C" __global__ void name(NETWORK_PARAMS, BATCH_PARAMS, int words_in_shared,        \
                                    int begin, int end, int tile_users, double* tile_sums) {  \
        evaluate_tiles<Costs>(NETWORK, BATCH, words_in_shared, begin, end, tile_users,        \
                              tile_sums);                                                     \
    }

EVALUATE_KERNEL(evaluate_dense, DenseCosts)
EVALUATE_KERNEL(evaluate_legs, LegCosts)

// A thread per solution adds its fixed costs and then its tiles, in the order of every backend.
extern "C" __global__ void sum_totals(int n1, int n2, BATCH_PARAMS, const double* fixed, int tiles,
                                      const double* tile_sums, double* totals) {
    const int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= solutions) return;
    const DeviceSolution solution = BATCH.solution(index, BATCH.group_words(index / kWarp));
    double total = 0.0;
    for (int site = 0; site < n1 + n2; ++site) {
        if (solution.open(site)) total += fixed[site];
    }
    for (int tile = 0; tile < tiles; ++tile) total += tile_sums[(i64)tile * capacity + index];
    // A weightless user without a route gave 0 * inf.
    totals[index] = lesser(total, TUFLP_INF);
}
