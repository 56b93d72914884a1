// Steps of the Lagrangian bound for many nodes at once; common/relaxation.h has their parts.
// A step is four launches, or five with one supplier, and the host does not wait between steps.
#include "common/relaxation.h"
#include "cuda/walk.cuh"

using namespace tuflp;

#define NODE_PARAMS                                                                               \
    int users, int width, const unsigned char *states, double *values, long long *ledgers,        \
        long long *loads, unsigned char *chosen, const long long *settings
#define NODES Nodes{n1, n2, users, width, states, values, reinterpret_cast<Ledger*>(ledgers), loads, chosen, load_slots(n1, n2, ASCENT)}
#define ASCENT (*reinterpret_cast<const Ascent*>(settings))

template <bool kLegs>
TUFLP_INLINE void walk_users(const KernelData& data, const Node& node, const Walk& walk, const Ascent& ascent,
                             bool bidding, double* note_costs, int* note_indices) {
    if (node.finished()) return;
    ThreadNotes notes(kLegs ? 0 : data.n1, data.n2, note_costs, note_indices);
    each_user(walk, GlobalTable{reinterpret_cast<u64*>(node.loads)}, bidding ? &node.ledger->prices : &node.ledger->norm,
              [&](int user, const BlockSums<GlobalTable>& loads) {
        const Bidder<Notes<Interleaved>> bidder(data, ascent, node, notes.level1, notes.level2, user);
        if (bidding) {
            bidder.template bid_for_level1<kLegs>(loads);
            return bidder.bid_for_level2(loads);
        }
        return bidder.turn(ascent, [&](auto visit) {
            bidder.template each_chosen_bid<kLegs>([&](int, int b, double) { visit(b); });
        });
    });
}

#define RELAX_KERNEL(name, legs)                                                                     \
    extern "C" __global__ void name(DATA_PARAMS, WALK_PARAMS, NODE_PARAMS, int bidding,              \
                                    double* note_costs, int* note_indices) {                         \
        walk_users<legs>(DATA, NODES[blockIdx.y], WALK, ASCENT, bidding, note_costs, note_indices);  \
    }

RELAX_KERNEL(relax_dense, false)
RELAX_KERNEL(relax_legs, true)

// The threads of a block, with a word of shared memory for each digit.
struct Block {
    static constexpr int kDigits = 256, kSlackBytes = 8, kSiteBytes = 3;
    int lane, lanes;

    TUFLP_INLINE i64 sum(i64 own) const { return BlockSum(own).total; }

    // A radix select, a byte at a time: on the slack, and then among the sites that tie with it.
    template <class Slack>
    TUFLP_INLINE Bar bar(const Node& node, Slack slack, int begin, int end, i64 wanted) const {
        int* counts = reinterpret_cast<int*>(tuflp_shared);
        const u64 sign = 1ULL << 63;
        u64 found = 0, known = 0, tying_slack = 0;  // the bytes so far, and their mask
        for (int pass = 0; pass < kSlackBytes + kSiteBytes; ++pass) {
            const bool on_sites = pass >= kSlackBytes;
            if (pass == kSlackBytes) tying_slack = found, found = known = 0;
            const int shift = 8 * (kSlackBytes + on_sites * kSiteBytes - 1 - pass);
            for (int digit = lane; digit < kDigits; digit += lanes) counts[digit] = 0;
            __syncthreads();
            for (int site = begin + lane; site < end; site += lanes) {
                const u64 own = (u64)slack(site) ^ sign, key = on_sites ? site : own;
                const bool matches = (key & known) == found && (!on_sites || own == tying_slack);
                if (matches && node.free(site)) atomicAdd(counts + (key >> shift & 255), 1);
            }
            __syncthreads();
            int digit = 0;
            for (; digit < kDigits - 1 && counts[digit] < wanted; ++digit) wanted -= counts[digit];
            const bool all_of_them = counts[digit] == wanted;
            __syncthreads();
            found |= (u64)digit << shift;
            known |= 255ULL << shift;
            const u64 last = found | ((1ULL << shift) - 1);
            if (all_of_them) return on_sites ? Bar{(i64)(tying_slack ^ sign), (int)last} : Bar{(i64)(last ^ sign), end};
        }
        return Bar{0x7fffffffffffffffLL, end};  // more were wanted than are free, so all of those
    }
};

// A thread per level-1 site, with the nodes along y.
extern "C" __global__ void choose_suppliers(int n1, int n2, NODE_PARAMS) {
    const Node node = NODES[blockIdx.y];
    if (grid_lane() < n1 && !node.finished()) choose_supplier(node, (int)grid_lane());
}

// A wide block per node, with threads along its sites: its passes need barriers between them.
extern "C" __global__ void choose_node_sites(int n1, int n2, NODE_PARAMS, const long long* fixed) {
    const Node node = NODES[blockIdx.x];
    if (!node.finished()) choose_sites(node, ASCENT, fixed, Block{(int)threadIdx.x, (int)blockDim.x});
}

// A thread per node.
extern "C" __global__ void set_step_lengths(int n1, int n2, NODE_PARAMS, int count) {
    const int index = grid_lane();
    if (index < count && !NODES[index].finished()) set_step_length(*NODES[index].ledger, ASCENT);
}

// Copies `size` numbers for each of grid y, and zeroes `zeros`. Threads go along the numbers.
extern "C" __global__ void copy_values(long long size, const double* from, long long from_step, double* to,
                                       long long zeros, long long* zeroed) {
    const u64* source = reinterpret_cast<const u64*>(from) + blockIdx.y * from_step;
    for (i64 k = grid_lane(); k < size; k += grid_lanes()) reinterpret_cast<u64*>(to)[blockIdx.y * size + k] = source[k];
    for (i64 k = grid_lane(); k < zeros; k += grid_lanes()) zeroed[k] = 0;
}
