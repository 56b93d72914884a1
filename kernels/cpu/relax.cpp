// One step of the Lagrangian bound; bounds/relaxation.py states the same in NumPy, and says why.
#include <algorithm>

#include "cpu/host.h"

namespace tuflp {

bool relax(Machine machine, const KernelData& data, const RelaxJob& job) {
    const int n1 = data.n1, n = data.n1 + data.n2, prefix = data.prefix;
    return machine.pool.run(ceil_div(job.users, job.tile), [&](int tile, int) {
        run_with(machine.isa, [&, n1, n, prefix](auto) {
            double* __restrict load = job.sums + (i64)tile * 3 * n;
            double* __restrict paying = load + n;
            double* __restrict choosing = paying + n;
            const double* __restrict fall = job.fall;
            std::fill_n(load, 3 * n, 0.0);
            for (int user = tile * job.tile; user < std::min(job.users, (tile + 1) * job.tile); ++user) {
                double* __restrict multipliers = job.multipliers + (i64)user * n;
                int* chosen = job.chosen + 2 * (i64)user;
                const double pace = job.paces[user];
                for (int k = 0; k < 2 && chosen[0] != kNone; ++k) multipliers[chosen[k]] += pace * job.rise[chosen[k]];
                for (int site = 0; site < n; ++site) {
                    const double multiplier = greater(multipliers[site] - pace * fall[site], 0.0);
                    multipliers[site] = multiplier;
                    load[site] += multiplier;
                    paying[site] += multiplier > 0 ? pace : 0.0;
                }

                // Multipliers are not negative, so no route beats the best once its bare cost does not.
                const double* costs = data.prefix_cost + (i64)user * prefix;
                const u32* sites = data.prefix_sites + (i64)user * prefix;
                double best = job.beyond[user];
                int best_at = kNone;
                for (int k = 0; k < prefix && costs[k] < best; ++k) {
                    const double priced = costs[k] + multipliers[site1(sites[k])] + multipliers[n1 + site2(sites[k])];
                    if (priced < best) {
                        best = priced;
                        best_at = k;
                    }
                }
                job.values[user] = best;
                chosen[0] = best_at == kNone ? kNone : site1(sites[best_at]);
                chosen[1] = best_at == kNone ? kNone : n1 + site2(sites[best_at]);
                for (int k = 0; k < 2 && best_at != kNone; ++k) choosing[chosen[k]] += pace;
            }
        });
    });
}

}  // namespace tuflp
