#include "cpu/bids.h"

#include <algorithm>

namespace tuflp {
namespace {

// A walk costs about so many cycles to begin, and for each entry: to bid, and to find the chosen sites.
constexpr double kWalkStart = 50, kBidEntry = 12, kTurnEntry = 2.5;

double direct_bid_work(Isa isa, const KernelData& data) {
    const double each = isa == Isa::kAvx512 ? 0.8 : isa == Isa::kAvx2 ? 2.5 : 3.5;
    return data.n2 == 1 ? 30 + data.n1 * (each + row_work(data)) : TUFLP_INF;
}

double direct_turn_work(const KernelData& data, size_t chosen) {
    return chosen * (data.trunk ? 8 + 2 * gather_work(data) : 8 + 2.0 * data.n2);
}

}  // namespace

BidWay::BidWay(const KernelData& data, double direct_work, double entry_work) : direct_work_(direct_work) {
    even_depth_ = (int)std::clamp((direct_work - kWalkStart) / entry_work, 0.0, (double)data.prefix);
    // Past the prefix, a walk reads whole rows, or a tree.
    deep_work_ = even_depth_ < data.prefix || data.shape == kMatrix ? 2 * direct_work : 30.0 * data.prefix;
}

bool BidWay::is_direct(const HostBidder& bidder) const {
    const bool shallow = bidder.data.trunk ? bidder.ends_within<true>(even_depth_) : bidder.ends_within<false>(even_depth_);
    return goes_direct(direct_work_, shallow ? 0 : deep_work_, bidder.data.way);
}

AllBids::AllBids(const Bidders& bidders)
    : loops_(bidders.machine.loops), way_(bidders.data, direct_bid_work(loops_.isa, bidders.data), kBidEntry) {}

__attribute__((flatten)) void AllBids::add(const HostBidder& shared_bidder, i64* loads) {
    const HostBidder bidder = shared_bidder;  // a local copy, which the compiler knows that no store changes
    const KernelData& data = bidder.data;
    if (!way_.is_direct(bidder)) {
        const HostTable table{reinterpret_cast<u64*>(loads)};
        return data.trunk ? bidder.bid_for_level1<true>(table) : bidder.bid_for_level1<false>(table);
    }
    if (supplies_.empty()) {
        legs_.resize(data.n1), supplies_.resize(data.n1);
        // A closed site gets inf, and so no bid.
        for (int a = 0; a < data.n1; ++a) supplies_[a] = bidder.node.closed(a) ? TUFLP_INF : data.trunk ? data.trunk_lowest[a] : 0.0;
    }
    const stored_double* legs = first_legs_along(loops_, data, bidder.user, 0, data.n1, legs_.data());
    loops_.add_bids(legs, supplies_.data(), data.n1, bidder.floor, bidder.rate, bidder.price, loads);
}

ChosenBids::ChosenBids(const Bidders& bidders)
    : chosen_(list_open(bidders.node.chosen, bidders.data.n1)),
      way_(bidders.data, direct_turn_work(bidders.data, chosen_.size()), kTurnEntry), partners_(chosen_.size()) {}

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
        if (legs) bidder.bid_on_legs(a, FirstLegs{bidder.data, bidder.user}.at(a), note);
        else bidder.bid_on_dense(a, note);
    }
    return count;
}

}  // namespace tuflp
