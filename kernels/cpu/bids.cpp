// The users' bids in a step of the bound, and what each way to find them costs; see bids.h.
#include "cpu/bids.h"

#include <algorithm>
#include <numeric>

namespace tuflp {
namespace {

// A walk costs about so many cycles to begin, and for each entry: to bid, and to find the chosen sites.
constexpr double kWalkStart = 50, kBidEntry = 12, kTurnEntry = 2.5;
// With distances, the direct way goes down the tree, and reads whole runs.
constexpr double kDescent = 400, kSitesOfNearestRuns = 150, kSitesForEachBid = 1.4;

// How many second legs a level-1 site has, in the mean of a few. Dense costs have all.
double lanes_of_a_site(const KernelData& data) {
    constexpr int kSampled = 8;
    if (!data.trunk) return data.n2;
    double lanes = 0;
    for (int k = 0; k < kSampled; ++k) {
        const double* row = data.trunk_sorted + (i64)k * data.n1 / kSampled * data.n2;
        lanes += std::lower_bound(row, row + data.n2, TUFLP_INF) - row;
    }
    return lanes / kSampled;
}

// About how many level-2 sites a bid has to try. The fewer that the steps so far have chosen, the more.
double suppliers_tried(const Bidders& bidders) {
    const Node& node = bidders.node;
    const double open2 = std::accumulate(node.usage + node.n1, node.usage + node.n1 + node.n2, 0.0);
    return node.n2 == 1 ? 0 : lesser(2 + node.n2 / greater(open2, 1.0), lanes_of_a_site(bidders.data));
}

BidWay way_to_bid(const Bidders& bidders) {
    const KernelData& data = bidders.data;
    const Isa isa = bidders.machine.loops.isa;
    const double tried = suppliers_tried(bidders), entry = kBidEntry + 10 * tried;
    const bool has_direct_way = data.n2 == 1 || bidders.job.ascent.one_supplier;
    if (!has_direct_way || !bidders.machine.shortcuts.allow(kBidDirectly)) return BidWay(data, TUFLP_INF, entry);

    const double lane = isa == Isa::kAvx512 ? 0.8 : isa == Isa::kAvx2 ? 1.4 : 3.5;
    if (data.shape < kPlane) return BidWay(data, 30 + data.n1 * (lane * (0.2 + 0.8 * data.n2) + row_work(data)), entry);

    // Here the direct way grows with the depth too, as it takes the runs within reach. This is where the two meet.
    const double site = lane * (1 + 0.75 * tried) + 0.7 * row_work(data) + 0.06 * data.n2;
    const double fewest = lesser(kSitesOfNearestRuns, (double)data.n1), growth = kSitesForEachBid * site / entry;
    return BidWay(data, lesser((kDescent + fewest * site) / greater(1 - growth, 0.1), 30 + data.n1 * site), entry);
}

double direct_turn_work(const Bidders& bidders, size_t chosen) {
    const KernelData& data = bidders.data;
    if (!bidders.machine.shortcuts.allow(kBidDirectly)) return TUFLP_INF;
    return chosen * (data.trunk ? 8 + 2 * gather_work(data) : 8 + 2.0 * data.n2);
}

}  // namespace

BidWay::BidWay(const KernelData& data, double direct_work, double entry_work) : direct_work_(direct_work) {
    even_depth_ = (int)std::clamp((direct_work - kWalkStart) / entry_work, 0.0, (double)data.prefix);
    // Past the prefix, a walk reads whole rows, or a tree.
    deep_work_ = even_depth_ < data.prefix || data.shape != kSparse ? 2 * direct_work : 30.0 * data.prefix;
}

bool BidWay::is_direct(const HostBidder& bidder) const {
    const bool shallow = bidder.data.trunk ? bidder.ends_within<true>(even_depth_) : bidder.ends_within<false>(even_depth_);
    return goes_direct(direct_work_, shallow ? 0 : deep_work_, bidder.data.way);
}

AllBids::AllBids(const Bidders& bidders) : bidders_(bidders), way_(way_to_bid(bidders)) {}

std::vector<int> AllBids::users_in_order() const {
    constexpr i64 kCachedSecondLegs = 1 << 15;
    const KernelData& data = bidders_.data;
    const int begin = bidders_.begin;
    std::vector<int> users(bidders_.end - begin);
    std::iota(users.begin(), users.end(), begin);
    if (data.shape < kPlane || (i64)data.n1 * data.n2 <= kCachedSecondLegs || data.n2 == 1) return users;

    std::vector<int> leaves(users.size());
    for (const int user : users) {
        const FirstLegs legs{data, user};
        Descent descent;
        descent.next(legs.geometry(), legs.point(), legs.geometry().depth(), TUFLP_INF);
        leaves[user - begin] = descent.node;
    }
    std::sort(users.begin(), users.end(), [&](int x, int y) { return leaves[x - begin] < leaves[y - begin]; });
    return users;
}

__attribute__((flatten)) void AllBids::add(const HostBidder& shared_bidder, i64* loads) {
    const HostBidder bidder = shared_bidder;  // a local copy, which the compiler knows that no store changes
    if (way_.is_direct(bidder)) return add_directly(shared_bidder);
    const HostTable table{reinterpret_cast<u64*>(loads)};
    if (bidder.data.trunk) bidder.bid_for_level1<true>(table);
    else bidder.bid_for_level1<false>(table);
}

__attribute__((noinline)) void AllBids::add_directly(const HostBidder& bidder) {
    const KernelData& data = bidder.data;
    const VectorLoops& loops = bidders_.machine.loops;
    if (!runs_) {
        bidders_.machine.shortcuts.note(kBidDirectly);
        runs_ = &bidders_.job.site_runs.of(data);
        loads_by_place_.resize((size_t)runs_->places() * data.n2);
        legs_.resize(data.shape == kSparse ? data.n1 : 0);
    }
    const stored_double* row = data.shape < kPlane ? first_legs_along(loops, data, bidder.user, 0, data.n1, legs_.data()) : nullptr;
    loops.bid_directly(bidder, *runs_, row, loads_by_place_.data());
}

void AllBids::finish(i64* loads) const {
    const Node& node = bidders_.node;
    // This transposes a matrix, so it goes in bands of level-2 sites whose rows stay in the cache.
    constexpr int kBand = 16;
    for (int first = 0; runs_ && first < node.n2; first += kBand) {
        const int end = lesser(first + kBand, node.n2);
        for (int place = 0; place < node.n1; ++place) {
            const int a = runs_->site_at(place);
            for (int b = first; b < end && !node.closed(a); ++b) {
                loads[node.n2 > 1 ? node.second_leg_slot(a, b) : a] += loads_by_place_[(size_t)b * runs_->places() + place];
            }
        }
    }
}

ChosenBids::ChosenBids(const Bidders& bidders)
    : chosen_(list_open(bidders.node.chosen, bidders.data.n1)),
      way_(bidders.data, direct_turn_work(bidders, chosen_.size()), kTurnEntry), partners_(chosen_.size()) {}

__attribute__((flatten)) int ChosenBids::find(const HostBidder& shared_bidder) {
    const HostBidder bidder = shared_bidder;
    const bool legs = bidder.data.trunk;
    int *const partners = partners_.data(), count = 0;
    auto note = [&](int, int b, double) { partners[count++] = b; };
    if (!way_.is_direct(bidder)) {
        if (legs) bidder.each_chosen_bid<true>(note);
        else bidder.each_chosen_bid<false>(note);
        return count;
    }
    for (const int a : chosen_) {
        if (legs) bidder.bid_on_legs(a, FirstLegs{bidder.data, bidder.user}.at(a), bidder.via_when_turning(), note);
        else bidder.bid_on_dense(a, note);
    }
    return count;
}

}  // namespace tuflp
