// Steps of the Lagrangian bound: a task per node, or the users of each step shared out.
#include <algorithm>

#include "cpu/host.h"

namespace tuflp {
namespace {

struct Alone {
    static constexpr int lane = 0, lanes = 1;
    i64 sum(i64 own) const { return own; }

    template <class Slack>
    Bar bar(const Node& node, Slack slack, int begin, int end, i64 wanted) const {
        std::vector<std::pair<i64, int>> order;
        order.reserve(end - begin);
        for (int site = begin; site < end; ++site) {
            if (node.free(site)) order.emplace_back(slack(site), site);
        }
        std::nth_element(order.begin(), order.begin() + (wanted - 1), order.end());
        return {order[wanted - 1].first, order[wanted - 1].second};
    }
};

// Bids into `loads`, or without them turns. Returns the users' sum.
template <bool kLegs>
i64 walk_users(Machine machine, int thread, const KernelData& shared_data, const Ascent& shared_ascent,
               const Node& shared_node, int begin, int end, i64* loads, ScanSpace& space) {
    i64 sum = 0;
    run_with(machine.isa, [&](auto) {
        // Local copies, which the compiler knows that no store changes.
        const KernelData data = shared_data;
        const Ascent ascent = shared_ascent;
        Ledger ledger = *shared_node.ledger;
        Node node = shared_node;
        node.ledger = &ledger;
        BothNotes notes = BothNotes::in(space, kLegs ? 0 : data.n1, data.n2);
        i64 own = 0;
        for (int user = begin; user < end && machine.proceed(data, user, thread); ++user) {
            if (user + 2 < end) prefetch_prefix(data, user + 2, 32);
            const Bidder<Notes<HostLane>> bidder(data, ascent, node, notes.level1, notes.level2, user);
            own += loads ? bidder.bid<kLegs>(HostTable{reinterpret_cast<u64*>(loads)}) : bidder.turn<kLegs>(ascent);
        }
        sum = own;
    });
    return sum;
}

}  // namespace

bool relax(Machine machine, const KernelData& data, const RelaxJob& job, std::vector<ScanSpace>& spaces) {
    const int threads = machine.pool.threads(), users = job.nodes.users, n = data.n1 + data.n2;
    const auto walk = data.trunk ? walk_users<true> : walk_users<false>;
    const Ascent& ascent = job.ascent;
    spaces.resize(threads);

    const int parts = job.count >= threads ? 1 : std::min(2 * threads, users / 128);
    if (parts < 2) {
        return machine.pool.run(job.count, [&](int index, int thread) {
            const Node node = job.nodes[index];
            for (int step = 0; step < job.steps && !node.finished(); ++step) {
                node.ledger->prices = walk(machine, thread, data, ascent, node, 0, users, node.loads, spaces[thread]);
                if (machine.pool.cancelled(thread)) return;
                choose_sites(node, ascent, job.fixed, Alone());
                node.ledger->norm = walk(machine, thread, data, ascent, node, 0, users, nullptr, spaces[thread]);
                set_step_length(*node.ledger, ascent);
            }
        });
    }

    // The sums wait here, as the other parts still read the ledgers.
    std::vector<i64> sums((size_t)job.count * parts);
    std::mutex merging;
    auto all_users = [&](bool bidding) {
        return machine.pool.run(job.count * parts, [&](int task, int thread) {
            const Node node = job.nodes[task / parts];
            if (node.finished()) return;
            const i64 part = task % parts;
            std::vector<i64> loads(bidding ? n : 0);
            sums[task] = walk(machine, thread, data, ascent, node, (int)(part * users / parts),
                              (int)((part + 1) * users / parts), bidding ? loads.data() : nullptr, spaces[thread]);
            std::lock_guard<std::mutex> lock(merging);
            for (size_t site = 0; site < loads.size(); ++site) node.loads[site] += loads[site];
        });
    };
    for (int step = 0; step < 2 * job.steps; ++step) {
        const bool bidding = step % 2 == 0;
        if (!all_users(bidding)) return false;
        for (int index = 0; index < job.count; ++index) {
            const Node node = job.nodes[index];
            if (node.finished()) continue;
            i64& sum = bidding ? node.ledger->prices : node.ledger->norm;
            for (int part = 0; part < parts; ++part) sum += sums[index * parts + part];
            if (bidding) choose_sites(node, ascent, job.fixed, Alone());
            else set_step_length(*node.ledger, ascent);
        }
    }
    return true;
}

}  // namespace tuflp
