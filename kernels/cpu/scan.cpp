// Prices whole neighbourhoods: a task per solution, split by users when solutions are few.
#include <algorithm>

#include "common/best_moves.h"
#include "cpu/host.h"

namespace tuflp {
namespace {

template <template <class> class Costs, bool kWithPairs>
void price_users(Machine machine, int thread, const KernelData& shared_data, const Layout& shared_layout,
                 Pricing pricing, const HostSolution& prepared, int begin, int end, ScanSpace& space, u64* table) {
    run_with(machine.isa, [&](auto) {
        // Local copies, which the compiler knows that no store to the table changes.
        const KernelData data = shared_data;
        const HostSolution solution = prepared;
        const Layout layout = shared_layout;
        const int noted1 = Costs<HostSolution>::kLegs ? 0 : data.n1;
        space.note_costs.resize(2 * (noted1 + data.n2));
        space.note_indices.resize(2 * (noted1 + data.n2) + 2);
        double* costs = space.note_costs.data();
        int* indices = space.note_indices.data();
        Notes<HostLane> notes1({}, noted1, costs, indices);
        Notes<HostLane> notes2({}, data.n2, costs + 2 * noted1, indices + 2 * noted1 + 1);
        u64 service = 0;
        for (int user = begin; user < end; ++user) {
            if (!machine.proceed(data, user, thread)) return;
            if (user + 1 < end) prefetch_prefix(data, user + 1, Costs<HostSolution>::kLegs ? 32 : 64);
            service += (u64)price_user(Costs<HostSolution>(data, solution, user),
                                       UserPricing(data, pricing, user), kWithPairs, layout,
                                       notes1, notes2, HostTable{table});
        }
        table[0] += service;
    });
}

// Collects the parts of one solution's table.
struct Gathering {
    std::mutex mutex;
    std::vector<u64> table;
    int arrived = 0;
};

}  // namespace

bool scan(Machine machine, const KernelData& data, const ScanJob& job, std::vector<ScanSpace>& spaces) {
    const int threads = machine.pool.threads();
    // A part has to repay clearing and merging a table of its own.
    const int parts = threads == 1 ? 1 : std::min(ceil_div(2 * threads, job.solutions),
                                                  std::max(1, job.users / 256));
    std::vector<Gathering> gatherings(parts > 1 ? job.solutions : 0);
    spaces.resize(threads);

    return machine.pool.run(job.solutions * parts, [&](int task, int thread) {
        const int index = task / parts, part = task % parts;
        const u8* state = job.states + (i64)index * (data.n1 + data.n2);
        const u64 kinds = job.orders[index].kinds, salt = job.orders[index].salt;
        const bool pairs = kinds & kPairs;
        ScanSpace& space = spaces[thread];
        const HostSolution solution = space.solution.prepare(data, state, true);

        const Layout layout = job.tables ? job.layout : Layout{data.n1, data.n2, solution.count1(), solution.count2()};
        const size_t size = layout.pairs(pairs ? data.n1 : 0);
        u64* table = job.tables + (job.tables ? index * job.table_size : 0);
        u64* const output = table;
        if (!output || parts > 1) {
            space.table.assign(size, 0);
            table = space.table.data();
        }

        const auto price = data.trunk ? (pairs ? price_users<LegCosts, true> : price_users<LegCosts, false>)
                                     : (pairs ? price_users<DenseCosts, true> : price_users<DenseCosts, false>);
        price(machine, thread, data, layout, pricing_of(job.orders[index]), solution,
              (int)((i64)part * job.users / parts), (int)((i64)(part + 1) * job.users / parts), space, table);

        if (parts > 1) {
            Gathering& gathering = gatherings[index];
            std::lock_guard<std::mutex> lock(gathering.mutex);
            if (!output) gathering.table.resize(size);
            u64* sum = output ? output : gathering.table.data();
            for (size_t slot = 0; slot < size; ++slot) sum[slot] += table[slot];
            if (++gathering.arrived < parts) return;
            table = sum;
        }
        if (output) return;
        const u64 paid = add_fixed_costs(table, layout, state, job.fixed, 0, 1);
        best_moves(table, layout, solution, state, kinds, salt, 0, 1)
            .write(job.choices + (i64)index * kChoiceColumns, table[0] + paid,
                   count_moves(layout, solution, kinds));
    });
}

}  // namespace tuflp
