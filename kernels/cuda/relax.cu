// Steps of the Lagrangian bound for many nodes at once; common/relaxation.h has their parts.
// A step is four launches, and the host does not wait between steps.
#include "common/relaxation.h"
#include "cuda/device.cuh"

using namespace tuflp;

#define NODE_PARAMS                                                                               \
    int users, int width, const unsigned char *states, double *centres, double *directions,       \
        long long *ledgers, long long *loads, long long *slacks, unsigned char *chosen,           \
        double *usages, const long long *settings
#define NODES                                                                                     \
    Nodes{n1, n2, users, width, states, centres, directions, reinterpret_cast<Ledger*>(ledgers),  \
          loads, slacks, chosen, usages}
#define ASCENT (*reinterpret_cast<const Ascent*>(settings))

// A thread per user, or for every so-manyth; grid y is the node.
template <bool kLegs>
TUFLP_INLINE void walk_users(const KernelData& data, const Node& node, const Ascent& ascent, bool bidding,
                             int begin, int end, double* note_costs, int* note_indices) {
    const int thread = blockIdx.x * blockDim.x + threadIdx.x, threads = gridDim.x * blockDim.x;
    if (node.finished() || thread >= end - begin) return;
    ThreadNotes notes(kLegs ? 0 : data.n1, data.n2, note_costs, note_indices);
    i64 sum = 0;
    for (int user = begin + thread; user < end; user += threads) {
        const Bidder<Notes<Interleaved>> bidder(data, ascent, node, notes.level1, notes.level2, user);
        sum += bidding ? bidder.template bid<kLegs>(DeviceTable{reinterpret_cast<u64*>(node.loads)})
                       : bidder.template turn<kLegs>(ascent);
    }
    DeviceTable{reinterpret_cast<u64*>(bidding ? &node.ledger->prices : &node.ledger->norm)}.add(0, sum);
}

#define RELAX_KERNEL(name, legs)                                                                  \
    extern "C" __global__ void name(DATA_PARAMS, NODE_PARAMS, int bidding, int begin, int end,    \
                                    double* note_costs, int* note_indices) {                      \
        walk_users<legs>(DATA, NODES[blockIdx.y], ASCENT, bidding, begin, end, note_costs,        \
                         note_indices);                                                           \
    }

RELAX_KERNEL(relax_dense, false)
RELAX_KERNEL(relax_legs, true)

// The threads of a block, with a word of shared memory for each warp.
struct Block {
    int lane, lanes;

    TUFLP_INLINE i64 sum(i64 own) const {
        for (int distance = kWarp / 2; distance > 0; distance /= 2) own += __shfl_xor_sync(kWholeWarp, own, distance);
        i64* of_warp = reinterpret_cast<i64*>(tuflp_shared);
        if (lane % kWarp == 0) of_warp[lane / kWarp] = own;
        __syncthreads();
        i64 total = 0;
        for (int warp = 0; warp < lanes / kWarp; ++warp) total += of_warp[warp];
        __syncthreads();
        return total;
    }

    // By bisection: on the slack, and then among the sites that tie with it.
    template <class Slack>
    TUFLP_INLINE Bar bar(const Node& node, Slack slack, int begin, int end, i64 wanted) const {
        auto admitted = [&](const Bar& trial) {
            i64 count = 0;
            for (int site = begin + lane; site < end; site += lanes) count += node.free(site) && trial.admits(slack(site), site);
            return sum(count);
        };
        Bar low{kNoBound, begin}, high{1LL << 50, end};
        for (int stage = 0; stage < 2; ++stage) {
            while (stage == 0 ? low.slack < high.slack : low.site < high.site) {
                const Bar middle = stage == 0 ? Bar{low.slack + (high.slack - low.slack) / 2, end}
                                              : Bar{high.slack, (low.site + high.site) / 2};
                const i64 count = admitted(middle);
                if (count == wanted) return middle;
                if (count > wanted) high = middle;
                else low = stage == 0 ? Bar{middle.slack + 1, begin} : Bar{middle.slack, middle.site + 1};
            }
        }
        return high;
    }
};

// A block per node, with threads along its sites.
extern "C" __global__ void choose_node_sites(int n1, int n2, NODE_PARAMS, const long long* fixed) {
    const Node node = NODES[blockIdx.x];
    if (!node.finished()) choose_sites(node, ASCENT, fixed, Block{(int)threadIdx.x, (int)blockDim.x});
}

// A thread per node.
extern "C" __global__ void set_step_lengths(int n1, int n2, NODE_PARAMS, int count) {
    const int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index < count && !NODES[index].finished()) set_step_length(*NODES[index].ledger, ASCENT);
}
