// Finds many level-1 moves of each solution that share no user; common/proposals.h has the steps.
//
// The walks take users as scan.cu does. Swap corrections go into a table with a row for each open
// site, but only the few that users touch are visited: a second walk takes each out again, which
// leaves the table clean. If the rows are too many for memory, they are done a window at a time.
#include "common/proposals.h"
#include "cuda/device.cuh"

using namespace tuflp;

// What the kernels hand on: each user's Nearest and price, and each solution's SiteSums.
#define PROPOSAL_PARAMS                                                                          \
    int users, double *near_costs, unsigned *routes, int *nexts, long long *prices,              \
        long long *sums, int *partners, long long *scores
#define PROPOSALS Proposals{n1, users, near_costs, routes, nexts, prices, sums, partners, scores}

struct Proposals {
    int n1, users;
    double* near_costs;
    u32* routes;
    int* nexts;
    i64 *prices, *sums;
    int* partners;
    i64* scores;

    TUFLP_INLINE SiteSums site_sums(int index) const {
        i64* own = sums + (i64)index * 4 * n1;
        return {own, own + n1, own + 2 * n1, own + 3 * n1, partners + (i64)index * n1, Keying(n1)};
    }

    TUFLP_INLINE void store(int index, int user, const Nearest& nearest, i64 price) const {
        const i64 at = (i64)index * users + user;
        near_costs[2 * at] = nearest.cost;
        near_costs[2 * at + 1] = nearest.next_cost;
        routes[at] = nearest.route(n1);
        nexts[at] = nearest.next;
        prices[at] = price;
    }

    TUFLP_INLINE Nearest load(int index, int user) const {
        const i64 at = (i64)index * users + user;
        const int own = routes[at] == kNoRoute ? kNone : Packing(n1).site1(routes[at]);
        return {near_costs[2 * at], near_costs[2 * at + 1], own, kNone, nexts[at]};
    }
};

TUFLP_INLINE void add(i64* sum, i64 amount) { DeviceTable{reinterpret_cast<u64*>(sum)}.add(0, amount); }

extern "C" __global__ void clear_corrections(long long size, unsigned long long* corrections) {
    const i64 threads = (i64)gridDim.x * blockDim.x;
    for (i64 slot = blockIdx.x * blockDim.x + threadIdx.x; slot < size; slot += threads) corrections[slot] = 0;
}

// A thread per site; grid y is the solution.
extern "C" __global__ void clear_sums(int n1, PROPOSAL_PARAMS) {
    const int site = blockIdx.x * blockDim.x + threadIdx.x;
    if (site >= n1) return;
    const SiteSums own = PROPOSALS.site_sums(blockIdx.y);
    own.flips[site] = 0;
    own.swaps[site] = own.closers[site] = kNoKey;
    if (site == 0) scores[blockIdx.y] = 0;
}

enum Stage { kServe, kAddOffers, kTakeSwaps, kContest };  // as in cuda/proposer.py

// The rows of the open sites from rank `first` on, for each solution.
struct Window {
    int first, rows;
    u64* corrections;
};

template <template <class> class Costs>
TUFLP_INLINE void walk_users(const KernelData& data, const Batch& batch, bool words_in_shared, int begin,
                             int end, const Proposals& proposals, const Pricing& pricing, int stage,
                             const Window& window, const u8* states, const i64* fixed) {
    const u32* words = batch.stage_words(blockIdx.y, words_in_shared);
    const UserLane lane(batch, begin, end, Costs<DeviceSolution>::kLegs);
    const DeviceSolution solution = batch.solution(lane.index, words);
    const SiteSums sums = proposals.site_sums(lane.index);
    i64 score = 0;
    for (int user = lane.first; user < end; user += lane.step) {
        const Costs<DeviceSolution> costs(data, solution, user);
        const UserPricing price(data, pricing, user);
        if (stage == kServe) {
            const Nearest found = find_nearest(costs, price);
            const i64 served = price(found.cost);
            proposals.store(lane.index, user, found, served);
            score += served;
            if (found.own != kNone) add(sums.flips + found.own, price(found.next_cost) - served);
            continue;
        }
        const Nearest nearest = proposals.load(lane.index, user);
        if (stage == kContest) {
            contest_user(costs, nearest, price, sums, [&](int site) { atomicExch(sums.partners + site, kNone); });
            continue;
        }
        const int own = nearest.own, rank = (own == kNone ? 0 : solution.rank(own)) - window.first;
        if (rank < 0 || rank >= window.rows) continue;
        const bool may_close =
            own != kNone && !(states[(i64)lane.index * (data.n1 + data.n2) + own] & (kTabu | kLocked));
        u64* row = window.corrections + ((i64)lane.index * window.rows + rank) * data.n1;
        price_offers(costs, nearest, price, false, [&](int site, i64 gain, i64 correction) {
            if (stage == kAddOffers) add(sums.flips + site, gain);
            if (!may_close || correction == 0) return;
            if (stage == kAddOffers) {
                atomicAdd(row + site, (u64)correction);
            } else if (const i64 sum = (i64)atomicExch(row + site, 0ULL)) {
                atomicMin(sums.swaps + site, swap_key(sums, fixed, own, sum));
            }
        });
    }
    add(proposals.scores + lane.index, score);
}

#define WALK_KERNEL(name, Costs)                                                                  \
    extern "C" __global__ void name(DATA_PARAMS, BATCH_PARAMS, int words_in_shared, int begin,    \
                                    int end, PROPOSAL_PARAMS, double scale, double penalty,       \
                                    int stage, int first_row, int rows,                           \
                                    unsigned long long* corrections, const unsigned char* states, \
                                    const long long* fixed) {                                     \
        walk_users<Costs>(DATA, BATCH, words_in_shared, begin, end, PROPOSALS,                    \
                          Pricing{scale, penalty}, stage, Window{first_row, rows, corrections},   \
                          states, fixed);                                                         \
    }

WALK_KERNEL(propose_dense, DenseCosts)
WALK_KERNEL(propose_legs, LegCosts)

// A block per solution, with threads along its sites.
extern "C" __global__ void make_proposals(int n1, int n2, PROPOSAL_PARAMS, const unsigned char* states,
                                          const long long* fixed, const long long* draws) {
    const SiteSums own = PROPOSALS.site_sums(blockIdx.x);
    const u8* state = states + (i64)blockIdx.x * (n1 + n2);
    i64 paid = 0;
    for (int site = threadIdx.x; site < n1 + n2; site += blockDim.x) {
        paid += state[site] & kOpen ? fixed[site] : 0;
        if (site >= n1) continue;
        const int closed = propose(own, state, fixed, draws + blockIdx.x * kDrawColumns, site);
        if (closed != kNone) atomicMin(own.closers + closed, own.keys[site]);
    }
    add(scores + blockIdx.x, paid);
    __syncthreads();
    for (int site = threadIdx.x; site < n1; site += blockDim.x) keep_best_closer(own, state, site);
}
