// Reduces each solution's table to its best moves, so that 48 bytes a solution go to the host.
//
// Grid y is the solution. A block takes every so-manyth row of its table, with threads along the row,
// which coalesces. A warp's choices meet by shuffles, and those of all warps in a last kernel.
#include "common/best_moves.h"
#include "cuda/device.cuh"

using namespace tuflp;

TUFLP_INLINE void merge_warp(Choice& choice, u64 salt) {
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
        const i64 change = __shfl_xor_sync(kWholeWarp, choice.change, distance);
        const i64 move = __shfl_xor_sync(kWholeWarp, choice.move, distance);
        choice.offer(change, move, salt);
    }
}

// A thread per site.
extern "C" __global__ void add_fixed(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS, const long long* fixed) {
    u64* table = TABLES.of(blockIdx.y);
    const u8* state = BATCH[blockIdx.y].state;
    add_for_warp(table, (i64)add_fixed_costs(table, TABLES.layout, state, fixed, grid_lane(), grid_lanes()));
}

extern "C" __global__ void choose_moves(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS, const long long* counts,
                                        long long* of_warps) {
    const Tables all = TABLES;
    const Orders given = all.orders(blockIdx.y);
    const Share share{(int)threadIdx.x, (int)blockDim.x, (int)blockIdx.x, (int)gridDim.x};
    auto no_bound = [](u64, const u64*, const u64*, int) { return -kNoChange - 1; };
    Choices choices = best_moves(all.of(blockIdx.y), all.layout, BATCH[blockIdx.y], counts, given, share, no_bound);
    merge_warp(choices.free, given.salt);
    merge_warp(choices.any, given.salt);
    const i64 warp = ((i64)blockIdx.y * grid_lanes() + grid_lane()) / kWarp;
    if (threadIdx.x % kWarp == 0) reinterpret_cast<Choices*>(of_warps)[warp] = choices;
}

// A warp per solution.
extern "C" __global__ void merge_choices(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS, int warps,
                                         const long long* of_warps, long long* out) {
    const Tables all = TABLES;
    const Orders given = all.orders(blockIdx.x);
    Choices choices;
    for (int warp = threadIdx.x; warp < warps; warp += kWarp) {
        const Choices& other = reinterpret_cast<const Choices*>(of_warps)[(i64)blockIdx.x * warps + warp];
        choices.free.offer(other.free.change, other.free.move, given.salt);
        choices.any.offer(other.any.change, other.any.move, given.salt);
    }
    merge_warp(choices.free, given.salt);
    merge_warp(choices.any, given.salt);
    if (threadIdx.x != 0) return;
    choices.write(out + (i64)blockIdx.x * kChoiceColumns, all.of(blockIdx.x)[0],
                  count_moves(all.layout, BATCH[blockIdx.x], given.kinds));
}
