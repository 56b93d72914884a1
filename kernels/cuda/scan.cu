// Prices every flip, swap and paired flip of many solutions.
//
// A thread is one solution, and takes every so-manyth user (see UserLane). Shares go to the
// solution's table by integer atomics, so the launch shape changes no result.
#include "cuda/device.cuh"

using namespace tuflp;

template <template <class> class Costs>
TUFLP_INLINE void scan_users(const KernelData& data, const Batch& batch, bool words_in_shared, int begin,
                             int end, const Tables& tables, double* note_costs, int* note_indices) {
    const u32* words = batch.stage_words(blockIdx.y, words_in_shared);
    const UserLane users(batch, begin, end, Costs<DeviceSolution>::kLegs);
    const Orders& orders = tables.orders(users.index);
    if (users.first == end || orders.kinds == 0) return;

    const DeviceSolution solution = batch.solution(users.index, words);
    const DeviceTable table{tables.of(users.index)};
    const Pricing pricing = pricing_of(orders);
    const bool pairs = orders.kinds & kPairs;

    ThreadNotes notes(Costs<DeviceSolution>::kLegs ? 0 : data.n1, data.n2, note_costs, note_indices);
    u64 service = 0;
    for (int user = users.first; user < end; user += users.step) {
        service += (u64)price_user(Costs<DeviceSolution>(data, solution, user),
                                   UserPricing(data, pricing, user), pairs, tables.layout, notes.level1,
                                   notes.level2, table);
    }
    table.add(0, (i64)service);
}

#define SCAN_KERNEL(name, Costs)                                                               \
    extern "C" __global__ void name(DATA_PARAMS, BATCH_PARAMS, int words_in_shared, int begin, \
                                    int end, TABLE_PARAMS, double* note_costs,                 \
                                    int* note_indices) {                                       \
        scan_users<Costs>(DATA, BATCH, words_in_shared, begin, end, TABLES, note_costs,        \
                          note_indices);                                                       \
    }

SCAN_KERNEL(scan_dense, DenseCosts)
SCAN_KERNEL(scan_legs, LegCosts)
