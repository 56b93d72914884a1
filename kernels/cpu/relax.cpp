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
        if (wanted > (i64)order.size()) return {kNoKey, end};
        std::nth_element(order.begin(), order.begin() + (wanted - 1), order.end());
        return {order[wanted - 1].first, order[wanted - 1].second};
    }
};

using HostBidder = Bidder<Notes<HostLane>>;

// A walk costs about so many cycles to begin, and for each entry: to bid, and to find the chosen sites.
constexpr double kWalkStart = 50, kBidEntry = 8, kTurnEntry = 2.5;

// Chooses each user's way. One look into its prefix shows whether its walk would cost more than the direct way.
template <bool kLegs>
class BidWay {
public:
    BidWay(const KernelData& data, double direct_work, double entry_work)
        : direct_work_(direct_work), forced_(data.way) {
        // Past the prefix, a walk reads whole rows, or a tree.
        even_depth_ = (int)std::clamp((direct_work - kWalkStart) / entry_work, 0.0, (double)data.prefix);
        deep_work_ = even_depth_ < data.prefix || data.shape == kMatrix ? 2 * direct_work : 30.0 * data.prefix;
    }

    bool is_direct(const HostBidder& bidder) const {
        return goes_direct(direct_work_, bidder.ends_within<kLegs>(even_depth_) ? 0 : deep_work_, forced_);
    }

private:
    double direct_work_, deep_work_;
    int forced_, even_depth_;
};

// On one level, a user can bid for all sites at once, in vector lanes.
class DirectBids {
public:
    DirectBids(const VectorLoops& loops, const KernelData& data, const Node& node) : loops_(loops), data_(data), node_(node) {}

    static double work(Isa isa, const KernelData& data) {
        const double each = isa == Isa::kAvx512 ? 0.6 : isa == Isa::kAvx2 ? 2.5 : 3.5;
        return data.n2 == 1 ? 30 + data.n1 * (each + row_work(data)) : TUFLP_INF;
    }

    __attribute__((noinline)) void add(int user, double floor, double rate, double price, i64* loads) {
        if (supplies_.empty()) find_supplies();
        const stored_double* legs = first_legs_along(loops_, data_, user, 0, data_.n1, room_.data());
        loops_.add_bids(legs, supplies_.data(), data_.n1, floor, rate, price, loads);
    }

private:
    // A closed site gets inf, and so no bid.
    void find_supplies() {
        room_.resize(data_.n1);
        for (int a = 0; a < data_.n1; ++a) supplies_.push_back(node_.closed(a) ? TUFLP_INF : data_.trunk ? data_.trunk_lowest[a] : 0.0);
    }

    const VectorLoops& loops_;
    const KernelData& data_;
    const Node& node_;
    std::vector<double> supplies_, room_;
};

// Some users of one node.
struct Bidders {
    const Machine& machine;
    int thread;
    const KernelData& data;
    const Ascent& ascent;
    const Node& node;
    int begin, end;

    // Returns the sum of what the visits return.
    template <bool kLegs, class Visit>
    i64 sum(Visit visit) const {
        i64 total = 0;
        run_inlined([&] {
            // Local copies, which the compiler knows that no store changes.
            const KernelData own_data = data;
            const Ascent own_ascent = ascent;
            Ledger ledger = *node.ledger;
            Node own_node = node;
            own_node.ledger = &ledger;
            BothNotes notes = BothNotes::in(machine.spaces[thread].scan, kLegs ? 0 : data.n1, data.n2);
            i64 own = 0;
            for (int user = begin; user < end && machine.proceed(own_data, user, thread); ++user) {
                if (user + 2 < end) prefetch_prefix(own_data, user + 2, 32);
                own += visit(HostBidder(own_data, own_ascent, own_node, notes.level1, notes.level2, user), own_ascent);
            }
            total = own;
        });
        return total;
    }

    template <bool kLegs>
    i64 bid(i64* loads) const {
        const double direct_work = DirectBids::work(machine.loops.isa, data);
        const BidWay<kLegs> way(data, direct_work, kBidEntry);
        DirectBids direct(machine.loops, data, node);
        return sum<kLegs>([&](const HostBidder& bidder, const Ascent&) {
            if (!way.is_direct(bidder)) return bidder.bid<kLegs>(HostTable{reinterpret_cast<u64*>(loads)});
            direct.add(bidder.user, bidder.floor, bidder.rate, bidder.price, loads);
            return bidder.pledge();
        });
    }

    // Only the bids for the chosen sites count here, so the direct way goes over those.
    template <bool kLegs>
    i64 turn() const {
        const std::vector<int> chosen = list_open(node.chosen, data.n1);
        const double each = kLegs ? 4 + 2 * gather_work(data) : 8 + 2 * data.n2;
        const BidWay<kLegs> way(data, each * chosen.size(), kTurnEntry);
        return sum<kLegs>([&](const HostBidder& bidder, const Ascent& own_ascent) {
            return bidder.turn(own_ascent, [&](auto visit) {
                if (!way.is_direct(bidder)) return bidder.each_chosen_bid<kLegs>(visit);
                for (const int a : chosen) {
                    if (kLegs) bidder.bid_on_legs(a, FirstLegs{bidder.data, bidder.user}.at(a), visit);
                    else bidder.bid_on_dense(a, visit);
                }
            });
        });
    }

    // Bids into `loads`, or without them turns.
    i64 take_half_step(i64* loads) const {
        if (data.trunk) return loads ? bid<true>(loads) : turn<true>();
        return loads ? bid<false>(loads) : turn<false>();
    }
};

}  // namespace

bool relax(Machine machine, const KernelData& data, const RelaxJob& job) {
    const int threads = machine.pool.threads(), users = job.nodes.users, n = data.n1 + data.n2;
    const Ascent& ascent = job.ascent;

    const int parts = job.count >= threads ? 1 : std::min(2 * threads, users / 128);
    if (parts < 2) {
        return machine.pool.run(job.count, [&](int index, int thread) {
            const Node node = job.nodes[index];
            const Bidders bidders{machine, thread, data, ascent, node, 0, users};
            for (int step = 0; step < job.steps && !node.finished(); ++step) {
                node.ledger->prices = bidders.take_half_step(node.loads);
                if (machine.pool.cancelled(thread)) return;
                choose_sites(node, ascent, job.fixed, Alone());
                node.ledger->norm = bidders.take_half_step(nullptr);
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
            const Bidders bidders{machine, thread, data, ascent, node, (int)(part * users / parts), (int)((part + 1) * users / parts)};
            sums[task] = bidders.take_half_step(bidding ? loads.data() : nullptr);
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
