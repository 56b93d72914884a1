// A user's bids for all level-1 sites, with no walk: a run of sites at a time, side by side in lanes.
// common/relaxation.h says what a bid is. On two levels, this is for sites with one supplier.
#pragma once

class DirectBidder {
public:
    DirectBidder(const HostBidder& bidder, const SiteRuns& runs, i64* loads) : bidder_(bidder), runs_(runs), loads_(loads) {}

    void bid(int run, const stored_double* row) {
        first_ = runs_.first_place(run), sites_ = runs_.sites_in(run);
        legs_ = row ? row + first_ : work_out_distances();
        if (bidder_.data.n2 == 1) bid_via(0);
        else bid_via_each(runs_.least_second_legs(run));
    }

private:
    // A cost of NaN, which a user with no demand has on a forbidden route, makes no bid.
    void bid_via(int b) {
        // Local copies, which the compiler knows that no store changes.
        const double floor = bidder_.floor, rate = bidder_.rate, price = bidder_.price, multiplier = bidder_.multiplier(b);
        const stored_double *legs = legs_, *second_legs = runs_.second_legs(b) + first_;
        i64* loads = loads_ + (i64)b * runs_.places() + first_;
        for (int k = 0, sites = sites_; k < sites; k += kLanes) {
            const Doubles costs = (load_up_to(legs + k, sites - k) + lanes_at(second_legs + k) - floor) * rate + multiplier;
            lanes_at(loads + k) += to_integers(most(price - costs, all(0.0)));
        }
    }

    const double* work_out_distances() {
        const stored_double* point = FirstLegs{bidder_.data, bidder_.user}.point();
        auto along = [&](int axis, int k) { return lanes_at(runs_.axis(axis) + first_ + k); };
        int k = 0;
        for (; k < sites_; k += kLanes) {
            const Doubles x = point[0] - along(0, k), y = point[1] - along(1, k), z = point[2] - along(2, k);
            lanes_at(distances_ + k) = x * x + y * y + z * z;
        }
        price_distances(bidder_.data, distances_, k);
        for (k = 0; k < sites_; k += kLanes) lanes_at(distances_ + k) += along(3, k);
        return distances_;
    }

    void bid_via_each(const double* least_second_legs) {
        Doubles lowest = all(TUFLP_INF);
        for (int k = 0; k < sites_; k += kLanes) lowest = least(load_up_to(legs_ + k, sites_ - k), lowest);
        double nearest = TUFLP_INF;
        for (int lane = 0; lane < kLanes; ++lane) nearest = lesser(nearest, lowest[lane]);
        const double floor = bidder_.floor, rate = bidder_.rate, price = bidder_.price;
        for (int first = 0, n2 = bidder_.data.n2; first < n2; first += kLanes) {
            const Doubles legs = nearest + load_up_to(least_second_legs + first, n2 - first);
            const Doubles costs = (legs - floor) * rate + load_up_to(bidder_.multipliers + first, n2 - first);
            if (!any_below(costs, all(price))) continue;
            for (int lane = 0; lane < kLanes; ++lane) {
                if (costs[lane] < price) bid_via(first + lane);
            }
        }
    }

    const HostBidder& bidder_;
    const SiteRuns& runs_;
    i64* const loads_;
    int first_, sites_;
    const stored_double* legs_;
    alignas(64) double distances_[kLongestRun];
};

// `row` has the user's first legs, unless they are distances. The loads are by level-2 site and place.
__attribute__((flatten)) void bid_directly(const HostBidder& bidder, const SiteRuns& runs, const stored_double* row, i64* loads) {
    DirectBidder direct(bidder, runs, loads);
    const double limit = cost_past(bidder.floor, bidder.rate, bidder.price);
    runs.each_near(FirstLegs{bidder.data, bidder.user}, limit, [&](int run) { direct.bid(run, row); });
}
