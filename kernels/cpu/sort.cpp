// Each user's cheapest routes in stable order, without sorting (for legs, without seeing) the rest.
#include <algorithm>

#include "cpu/host.h"

namespace tuflp {
namespace {

struct Entry {
    double cost;
    u32 sites;
    bool operator<(const Entry& other) const {
        return cost < other.cost || (cost == other.cost && sites < other.sites);
    }
};

class Shortlist {
public:
    std::vector<Entry> entries;
    double bar;  // nothing dearer can make the list

    void reset(size_t wanted) {
        wanted_ = wanted;
        entries.clear();
        bar = 1.7976931348623157e308;
    }

    void offer(double cost, u32 sites) {
        if (!(cost <= bar)) return;
        entries.push_back({cost, sites});
        if (entries.size() >= 2 * wanted_ + 1024) sort_and_cut();
    }

    // Spreading over buckets first is several times faster than comparing, on smooth costs.
    void sort_and_cut() {
        const size_t size = entries.size();
        if (size == 0) return;
        double low = entries[0].cost, high = low;
        for (const Entry& entry : entries) {
            low = std::min(low, entry.cost);
            high = std::max(high, entry.cost);
        }
        const double density = (double)size / (high - low), last = (double)(size - 1);
        auto bucket = [&](const Entry& entry) { return (int)lesser((entry.cost - low) * density, last); };
        ends_.assign(size + 1, 0);
        for (const Entry& entry : entries) ++ends_[bucket(entry) + 1];
        for (size_t k = 1; k <= size; ++k) ends_[k] += ends_[k - 1];
        spread_.resize(size);
        for (const Entry& entry : entries) spread_[ends_[bucket(entry)]++] = entry;
        const size_t kept = std::min(size, wanted_);
        for (size_t k = 0, begin = 0; begin < kept; begin = ends_[k++]) {
            if (ends_[k] - begin < 2) continue;
            const auto from = spread_.begin() + begin, to = spread_.begin() + ends_[k];
            if (!std::is_sorted(from, to)) std::sort(from, to);
        }
        spread_.resize(kept);
        entries.swap(spread_);
        if (kept == wanted_) bar = entries.back().cost;
    }

private:
    size_t wanted_;
    std::vector<Entry> spread_;
    std::vector<u32> ends_;
};

void list_sites(const KernelData& data, const stored_double* leg, int wanted, Shortlist& list) {
    list.reset(wanted);
    for (int a = 0; a < data.n1; ++a) list.offer(leg[a] + data.trunk_lowest[a], pack_sites(a, 0));
    list.sort_and_cut();
}

void list_leg_routes(const KernelData& data, const stored_double* leg, Shortlist& sites, Shortlist& routes) {
    list_sites(data, leg, data.n1, sites);
    for (const Entry& site : sites.entries) {
        if (site.cost > routes.bar) break;
        const int a = site1(site.sites);
        const i64 row = (i64)a * data.n2;
        for (int k = 0; k < data.n2; ++k) {
            const double cost = leg[a] + data.trunk_sorted[row + k];
            const int b = data.trunk_order[row + k];
            if (cost > routes.bar) break;
            routes.offer(cost, pack_sites(a, b));
        }
    }
}

void list_dense_routes(const KernelData& data, const stored_double* cost, Shortlist& routes) {
    for (int a = 0; a < data.n1; ++a) {
        for (int b = 0; b < data.n2; ++b) {
            routes.offer(cost[(i64)a * data.n2 + b], pack_sites(a, b));
        }
    }
}

}  // namespace

bool sort_prefixes(Machine machine, const KernelData& data, bool by_site,
                   int begin, int end, double* costs, u32* sites) {
    constexpr int kUsersPerTask = 16;
    const i64 row_size = data.trunk ? data.n1 : (i64)data.n1 * data.n2;
    return machine.pool.run(ceil_div(end - begin, kUsersPerTask), [&](int task, int) {
        Shortlist list, level1;
        const int first = begin + task * kUsersPerTask;
        for (int user = first; user < std::min(end, first + kUsersPerTask); ++user) {
            const stored_double* row = data.cost + user * row_size;
            if (by_site) {
                list_sites(data, row, data.prefix, list);
            } else {
                list.reset(data.prefix);
                if (data.trunk) list_leg_routes(data, row, level1, list);
                else list_dense_routes(data, row, list);
                list.sort_and_cut();
            }
            i64 out = (i64)user * data.prefix;
            for (const Entry& entry : list.entries) {
                costs[out] = by_site ? row[site1(entry.sites)] : entry.cost;
                sites[out++] = entry.sites;
            }
            for (; out < (i64)(user + 1) * data.prefix; ++out) {
                costs[out] = TUFLP_INF;
                sites[out] = 0;
            }
        }
    });
}

}  // namespace tuflp
