// Prices every flip, swap and paired flip of many solutions.
//
// A thread is one solution, and takes every so-manyth user. Grid y is the group of 32 solutions.
// Neighbouring lanes are the group's solutions on the same user, so they read the same sorted
// entries; a group of fewer than 32 puts several users in a warp rather than leave lanes idle.
// Shares go to the solution's table by integer atomics, so the launch shape changes no result.
#include "cuda/device.cuh"

using namespace tuflp;

template <template <class> class Costs>
TUFLP_INLINE void scan_users(const KernelData& data, const Batch& batch, bool words_in_shared, int begin,
                             int end, const u64* orders, const Pricing& pricing,
                             const Layout& layout, i64 table_size, u64* tables, double* note_costs,
                             int* note_indices) {
    const u32* words = batch.stage_words(blockIdx.y, words_in_shared);
    const int width = lesser(kWarp, batch.solutions - (int)blockIdx.y * kWarp);
    const int thread = blockIdx.x * blockDim.x + threadIdx.x, threads = gridDim.x * blockDim.x;
    const int users_at_once = lesser(threads / width, end - begin);
    if (thread / width >= users_at_once) return;

    const int index = blockIdx.y * kWarp + thread % width;
    const DeviceSolution solution = batch.solution(index, words);
    const DeviceTable table{tables + index * table_size};
    const bool pairs = orders[2 * index] & kPairs;

    const Interleaved lane{threads * (int)gridDim.y};
    const int own = blockIdx.y * threads + thread;
    const int noted1 = Costs<DeviceSolution>::kLegs ? 0 : data.n1;
    Notes<Interleaved> notes1(lane, noted1, note_costs + own, note_indices + own);
    Notes<Interleaved> notes2(lane, data.n2, note_costs + own + lane.at(2 * noted1),
                              note_indices + own + lane.at(2 * noted1 + 1));
    u64 service = 0;
    for (int user = begin + thread / width; user < end; user += users_at_once) {
        service += (u64)price_user(Costs<DeviceSolution>(data, solution, user),
                                   UserPricing(data, pricing, user), pairs, layout, notes1, notes2,
                                   table);
    }
    table.add(0, (i64)service);
}

#define SCAN_KERNEL(name, Costs)                                                                 \
    extern "C" __global__ void name(DATA_PARAMS, BATCH_PARAMS, int words_in_shared,           \
                                    int begin, int end, const unsigned long long* orders,        \
                                    int rows1, int rows2, long long table_size,                  \
                                    unsigned long long* tables, double scale, double penalty,    \
                                    double* note_costs, int* note_indices) {                     \
        scan_users<Costs>(DATA, BATCH, words_in_shared, begin, end, orders,                   \
                          Pricing{scale, penalty}, Layout{n1, n2, rows1, rows2}, table_size,     \
                          tables, note_costs, note_indices);                                     \
    }

SCAN_KERNEL(scan_dense, DenseCosts)
SCAN_KERNEL(scan_legs, LegCosts)
