// Reduces each solution's table to its best moves, so that 48 bytes a solution go to the host.
//
// A block per solution, with threads along the rows of its table, which coalesces. The threads'
// choices meet by shuffles within a warp, and then in shared memory (one Choices a warp).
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

extern "C" __global__ void choose_moves(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS,
                                        const unsigned char* states, const long long* fixed,
                                        const long long* counts, long long* out) {
    const Tables all = TABLES;
    const Layout& layout = all.layout;
    const u8* state = states + (i64)blockIdx.x * (n1 + n2);
    const u64 kinds = all.orders(blockIdx.x).kinds, salt = all.orders(blockIdx.x).salt;
    const DeviceSolution solution = BATCH.solution(blockIdx.x, nullptr);
    u64* table = all.of(blockIdx.x);

    DeviceTable{table}.add(0, (i64)add_fixed_costs(table, layout, state, fixed, threadIdx.x, blockDim.x));
    __syncthreads();

    Choices choices = best_moves(table, layout, solution, state, counts, kinds, salt, threadIdx.x, blockDim.x);
    merge_warp(choices.free, salt);
    merge_warp(choices.any, salt);
    Choices* of_warp = reinterpret_cast<Choices*>(tuflp_shared);
    if (threadIdx.x % kWarp == 0) of_warp[threadIdx.x / kWarp] = choices;
    __syncthreads();

    if (threadIdx.x != 0) return;
    for (int warp = 1; warp < (int)blockDim.x / kWarp; ++warp) {
        choices.free.offer(of_warp[warp].free.change, of_warp[warp].free.move, salt);
        choices.any.offer(of_warp[warp].any.change, of_warp[warp].any.move, salt);
    }
    choices.write(out + (i64)blockIdx.x * kChoiceColumns, table[0], count_moves(layout, solution, kinds));
}
