// How the scan, the proposals and the bound take their users.
//
// Grid y is the solution or node, and a thread is one user. Users come in an order in which neighbours
// have the same sites near them, so a warp's walks are about as deep, and a block adds to few slots.
// It sums those in shared memory, and then makes one atomic add for each.
#pragma once
#include "cuda/device.cuh"

#define WALK_PARAMS const int *__restrict__ user_order, int begin, int end, int cached_slots
#define WALK tuflp::Walk{user_order, begin, end, cached_slots}

namespace tuflp {

struct Walk {
    const int* order;
    int begin, end;
    int cached_slots;  // a power of two, of 12 bytes each; 0 for a walk that adds nothing
};

struct GlobalTable {
    u64* slots;
    TUFLP_INLINE void add(i64 slot, i64 amount) const { atomicAdd(slots + slot, (u64)amount); }
};

// A slot has two places to choose from. If others hold both, it goes to the table at once.
template <class Table>
struct BlockSums {
    static constexpr bool kCheapAdds = false;
    Table table;
    int size;

    TUFLP_INLINE u64* sums() const { return reinterpret_cast<u64*>(tuflp_shared); }
    TUFLP_INLINE int* holders() const { return reinterpret_cast<int*>(tuflp_shared + 8 * size); }

    TUFLP_INLINE void add(i64 slot, i64 amount) const {
        if (amount == 0) return;
        const int name = (int)slot;
        auto claims = [&](int place) {
            const int holder = atomicCAS(holders() + place, kNone, name);
            return holder == kNone || holder == name;
        };
        // The first choice keeps neighbouring slots together, so that writing them out coalesces.
        int place = name & (size - 1);
        const bool held = name == slot && (claims(place) || claims(place = (u32)name * 0x9e3779b1u >> 16 & (size - 1)));
        if (held) atomicAdd(sums() + place, (u64)amount);
        else table.add(slot, amount);
    }

    // The whole block must call this.
    TUFLP_INLINE void start_anew(bool write_out) const {
        __syncthreads();
        for (int place = threadIdx.x; place < size; place += blockDim.x) {
            if (write_out && sums()[place] != 0) table.add(holders()[place], (i64)sums()[place]);
            holders()[place] = kNone;
            sums()[place] = 0;
        }
        __syncthreads();
    }
};

// Visits (user, sums), and adds what the visits return to `total`. The whole block must call this.
template <class Table, class Visit>
TUFLP_INLINE void each_user(const Walk& walk, const Table& table, void* total, Visit visit) {
    const BlockSums<Table> sums{table, walk.cached_slots};
    sums.start_anew(false);
    u64 own = 0;
    for (int first = walk.begin + blockIdx.x * blockDim.x; first < walk.end; first += grid_lanes()) {
        if (first + (int)threadIdx.x < walk.end) own += (u64)visit(walk.order[first + threadIdx.x], sums);
        sums.start_anew(true);
    }
    add_for_warp(total, (i64)own);
}

// Element k of one thread's array, when the arrays of `stride` threads are interleaved.
struct Interleaved {
    int stride;
    TUFLP_INLINE int at(int k) const { return k * stride; }
};

// The notes of a launch's threads are interleaved, so that a warp coalesces.
struct ThreadNotes {
    Notes<Interleaved> level1, level2;

    TUFLP_INLINE static Notes<Interleaved> part(int sites, int cost_offset, int index_offset, double* costs,
                                                int* indices) {
        const Interleaved lane{grid_lanes() * (int)gridDim.y};
        const int own = blockIdx.y * grid_lanes() + grid_lane();
        return {lane, sites, costs + own + lane.at(cost_offset), indices + own + lane.at(index_offset)};
    }

    TUFLP_INLINE ThreadNotes(int noted1, int n2, double* costs, int* indices)
        : level1(part(noted1, 0, 0, costs, indices)),
          level2(part(n2, 2 * noted1, 2 * noted1 + 1, costs, indices)) {}
};

}  // namespace tuflp
