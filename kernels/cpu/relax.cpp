// Steps of the Lagrangian bound: a task per node, or the users of each step shared out.
#include <algorithm>

#include "cpu/bids.h"

namespace tuflp {
namespace {

// The team for choose_sites() of common/relaxation.h: one thread.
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
        if (wanted > (i64)order.size()) return {kNoKey, end};
        std::nth_element(order.begin(), order.begin() + (wanted - 1), order.end());
        return {order[wanted - 1].first, order[wanted - 1].second};
    }
};

// With `loads`, the users bid into them; without, they turn their directions. Returns their part of the
// bound, or of the direction's norm.
i64 take_half_step(const Bidders& bidders, i64* loads) {
    if (loads) {
        AllBids bids(bidders);
        const i64 prices = bidders.machine.loops.bid_all(bidders, bids, loads);
        bids.finish(loads);
        return prices;
    }
    ChosenBids bids(bidders);
    return bidders.machine.loops.turn_all(bidders, bids);
}

void choose(const Node& node, const RelaxJob& job) {
    for (int a = 0; a < node.n1 && job.ascent.one_supplier; ++a) choose_supplier(node, a);
    choose_sites(node, job.ascent, job.fixed, Alone());
}

}  // namespace

bool relax(Machine machine, const KernelData& data, const RelaxJob& job) {
    const int threads = machine.pool.threads(), users = job.nodes.users;
    const Ascent& ascent = job.ascent;

    const int parts = job.count >= threads ? 1 : std::min(2 * threads, users / 128);
    if (parts < 2) {
        return machine.pool.run(job.count, [&](int index, int thread) {
            const Node node = job.nodes[index];
            const Bidders bidders{machine, thread, data, job, node, 0, users};
            for (int step = 0; step < job.steps && !node.finished(); ++step) {
                node.ledger->prices = take_half_step(bidders, node.loads);
                if (machine.pool.cancelled(thread)) return;
                choose(node, job);
                node.ledger->norm = take_half_step(bidders, nullptr);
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
            std::vector<i64> loads(bidding ? job.nodes.loads_each : 0);
            const Bidders bidders{machine, thread, data, job, node, (int)(part * users / parts), (int)((part + 1) * users / parts)};
            sums[task] = take_half_step(bidders, bidding ? loads.data() : nullptr);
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
            if (bidding) choose(node, job);
            else set_step_length(*node.ledger, ascent);
        }
    }
    return true;
}

}  // namespace tuflp
