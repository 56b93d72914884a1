// The level-1 sites in runs, laid out so that vector lanes can take a run's sites side by side.
// With distances, a run is a node of the sites' tree, and a user can skip the runs that are too far.
// A site's place is its position in that order. In the other shapes it is the site's own number.
#pragma once
#include <stddef.h>

#include <vector>

#include "common/first_legs.h"

namespace tuflp {

// A tree that is one leaf has no more sites than this; see legs/tree.py.
constexpr int kLongestRun = 256;

class SiteRuns {
public:
    explicit SiteRuns(const KernelData& data);

    // An array by place has so many numbers, so that the last run's last vector can read on.
    int places() const { return places_; }
    int site_at(int place) const { return sites_ ? sites_[place] : place; }
    int first_place(int run) const { return firsts_[run]; }
    int sites_in(int run) const { return firsts_[run + 1] - firsts_[run]; }

    // Visits the runs that may have a route below `limit`.
    template <class Visit>
    void each_near(const FirstLegs& legs, double limit, Visit visit) const {
        if (!sites_) {
            for (int run = 0; run < runs(); ++run) visit(run);
            return;
        }
        for (Descent descent; descent.next(legs.geometry(), legs.point(), depth_, limit);) visit(descent.node - runs());
    }

    // These are by place. With distances, axes 0 to 2 are the sites' points, and 3 is their handling.
    const double* axis(int number) const { return &points_[(size_t)number * places_]; }
    const double* second_legs(int b) const { return &second_legs_[(size_t)b * places_]; }

    // For each level-2 site, its cheapest leg to the run.
    const double* least_second_legs(int run) const { return &least_second_legs_[(size_t)run * n2_]; }

private:
    int runs() const { return (int)firsts_.size() - 1; }
    void cut_into_runs(const KernelData& data);

    const int n2_, places_;
    const int* const sites_;  // by place; null without a tree
    int depth_ = 0;           // of the runs in the tree
    std::vector<int> firsts_;
    std::vector<double> points_, second_legs_, least_second_legs_;
};

}  // namespace tuflp
