// Prices every flip, swap and paired flip of many solutions.
//
// A thread is one user of one solution (see walk.cuh). Shares are integers, so neither the launch's
// shape nor the order of the users changes a result.
#include "cuda/walk.cuh"

using namespace tuflp;

template <class Costs>
TUFLP_INLINE void scan_users(const KernelData& data, const Solution& solution, const Walk& walk,
                             const Tables& tables, double* note_costs, int* note_indices) {
    const Orders orders = tables.orders(blockIdx.y);
    if (orders.kinds == 0) return;
    u64* table = tables.of(blockIdx.y);
    ThreadNotes notes(Costs::kLegs ? 0 : data.n1, data.n2, note_costs, note_indices);
    each_user(walk, GlobalTable{table}, table, [&](int user, const BlockSums<GlobalTable>& sums) {
        return price_user(Costs(data, solution, user), UserPricing(data, pricing_of(orders), user),
                          orders.kinds & kPairs, tables.layout, notes.level1, notes.level2, sums);
    });
}

#define SCAN_KERNEL(name, Costs)                                                           \
    extern "C" __global__ void name(DATA_PARAMS, WALK_PARAMS, BATCH_PARAMS, TABLE_PARAMS,  \
                                    double* note_costs, int* note_indices) {               \
        scan_users<Costs>(DATA, BATCH[blockIdx.y], WALK, TABLES, note_costs, note_indices); \
    }

SCAN_KERNEL(scan_dense, DenseCosts)
SCAN_KERNEL(scan_legs, LegCosts)
