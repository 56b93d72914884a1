// The two halves of a step of the bound. The compiler puts the loops over a user's multipliers into lanes.
#pragma once

// Returns the sum of what the visits return. user_at(k) is the user to take in place of user k.
template <class UserAt, class Visit>
i64 sum_over(const Bidders& bidders, UserAt user_at, Visit visit) {
    // Local copies, which the compiler knows that no store changes.
    const KernelData data = bidders.data;
    const Ascent ascent = bidders.job.ascent;
    Ledger ledger = *bidders.node.ledger;
    Node node = bidders.node;
    node.ledger = &ledger;
    BothNotes notes = BothNotes::in(bidders.machine.spaces[bidders.thread].scan, data);
    i64 sum = 0;
    for (int k = bidders.begin; k < bidders.end && bidders.machine.proceed(data, k, bidders.thread); ++k) {
        if (k + 2 < bidders.end) prefetch_prefix(data, user_at(k + 2), 32);
        sum += visit(HostBidder(data, ascent, node, notes.level1, notes.level2, user_at(k)));
    }
    return sum;
}

// Adds to the sites' loads, and returns the users' part of the bound.
__attribute__((flatten)) i64 bid_all(const Bidders& bidders, AllBids& bids, i64* loads) {
    const std::vector<int> users = bids.users_in_order();
    return sum_over(bidders, [&](int k) { return users[k - bidders.begin]; }, [&](const HostBidder& bidder) {
        bids.add(bidder, loads);
        bidder.bid_for_level2(HostTable{reinterpret_cast<u64*>(loads)}, LoopShare{0, 1});
        return bidder.part_of_bound();
    });
}

// Returns the users' part of the direction's norm.
__attribute__((flatten)) i64 turn_all(const Bidders& bidders, ChosenBids& bids) {
    return sum_over(bidders, [](int k) { return k; }, [&](const HostBidder& bidder) {
        const int count = bids.find(bidder);
        return bidder.turn(bidders.job.ascent, [&](auto visit) {
            for (int k = 0; k < count; ++k) visit(bids.partners()[k]);
        });
    });
}
