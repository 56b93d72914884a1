// The GPU's side of the shared per-user code: interleaved arrays, bit words and atomic adds.
#pragma once
#include "common/price_user.h"

// Every kernel's shared memory is sized at launch.
extern __shared__ __align__(16) unsigned char tuflp_shared[];

// CuPy passes only scalars and pointers; cuda/device_data.py builds these lists in the same order.
#define DATA_PARAMS                                                                      \
    int n1, int n2, int first_resident, const double *__restrict__ cost,                    \
        const double *__restrict__ weight, const double *__restrict__ floors, int prefix,   \
        const double *__restrict__ prefix_cost, const unsigned *__restrict__ prefix_sites,  \
        const double *__restrict__ trunk, const double *__restrict__ trunk_sorted,          \
        const int *__restrict__ trunk_order, const double *__restrict__ trunk_lowest,       \
        int shape, int widest, const long long *__restrict__ starts,                        \
        const int *__restrict__ listed, const double *__restrict__ geometry
#define DATA                                                                                \
    tuflp::KernelData{n1, n2, first_resident, cost, weight, floors, prefix, prefix_cost,          \
                   prefix_sites, trunk, trunk_sorted, trunk_order, trunk_lowest, shape, widest,   \
                   starts, listed, geometry}

#define BATCH_PARAMS int solutions, unsigned *words, int *lists, double *supply
#define BATCH tuflp::Batch{n1, n2, solutions, words, lists, supply}

// The solutions' orders (or one for all, with a step of 0), and their tables.
#define TABLE_PARAMS                                                                        \
    const long long *orders, int order_step, int rows1, int rows2, long long table_size,    \
        unsigned long long *tables
#define TABLES                                                                              \
    tuflp::Tables{{n1, n2, rows1, rows2}, reinterpret_cast<const tuflp::Orders*>(orders),   \
                  order_step, table_size, tables}

namespace tuflp {

constexpr int kWarp = 32;
constexpr u32 kWholeWarp = 0xffffffffu;

// Element k of one thread's array, when the arrays of `stride` threads are interleaved.
struct Interleaved {
    int stride;
    TUFLP_INLINE int at(int k) const { return k * stride; }
};

struct DeviceLane : Interleaved {
    const u32* words;  // a word a site, holding its bit in each of 32 solutions
    u32 bit;
    TUFLP_INLINE bool open(int site) const { return words[site] & bit; }
};

using DeviceSolution = Solution<DeviceLane>;

// Solutions as prepare.cu leaves them. A group is 32 consecutive solutions.
struct Batch {
    int n1, n2, solutions;
    u32* words;  // (groups, n1 + n2)
    int* lists;
    double* supply;

    TUFLP_INLINE u32* group_words(int group) const { return words + (i64)group * (n1 + n2); }

    TUFLP_INLINE DeviceSolution solution(int index, const u32* own_words) const {
        return {{{solutions}, own_words, 1u << index % kWarp}, n1, n2, lists + index, supply + index};
    }

    // The whole block must call this. Words that outgrow shared memory are read where they are.
    TUFLP_INLINE const u32* stage_words(int group, bool in_shared) const {
        const u32* source = group_words(group);
        if (!in_shared) return source;
        u32* staged = reinterpret_cast<u32*>(tuflp_shared);
        for (int site = threadIdx.x; site < n1 + n2; site += blockDim.x) staged[site] = source[site];
        __syncthreads();
        return staged;
    }
};

// A thread's solution, and its users: every `step`th from `first`. Grid y is the group of 32
// solutions. With dense costs, neighbouring lanes are the group's solutions on the same user, which
// read the same sorted entries. With legs, a walk's length depends more on the solution than on the
// user, so they are users of one solution.
struct UserLane {
    int index, first, step;

    TUFLP_INLINE UserLane(const Batch& batch, int begin, int end, bool legs) {
        const int width = lesser(kWarp, batch.solutions - (int)blockIdx.y * kWarp);
        const int thread = blockIdx.x * blockDim.x + threadIdx.x, each = gridDim.x * blockDim.x / width;
        const int run = legs ? lesser(kWarp, each) : 1;
        const int place = thread / (run * width) * run + thread % run;
        index = blockIdx.y * kWarp + thread / run % width;
        step = each / run * run;
        first = place < lesser(step, end - begin) ? begin + place : end;
    }
};

// The notes of a launch's threads are interleaved, so that a warp coalesces.
struct ThreadNotes {
    Notes<Interleaved> level1, level2;

    TUFLP_INLINE static Notes<Interleaved> part(int sites, int cost_offset, int index_offset, double* costs,
                                                int* indices) {
        const int thread = blockIdx.x * blockDim.x + threadIdx.x, threads = gridDim.x * blockDim.x;
        const Interleaved lane{threads * (int)gridDim.y};
        const int own = blockIdx.y * threads + thread;
        return {lane, sites, costs + own + lane.at(cost_offset), indices + own + lane.at(index_offset)};
    }

    TUFLP_INLINE ThreadNotes(int noted1, int n2, double* costs, int* indices)
        : level1(part(noted1, 0, 0, costs, indices)),
          level2(part(n2, 2 * noted1, 2 * noted1 + 1, costs, indices)) {}
};

struct Tables {
    Layout layout;
    const Orders* all_orders;
    int order_step;
    i64 size;
    u64* slots;

    TUFLP_INLINE const Orders& orders(int index) const { return all_orders[index * order_step]; }
    TUFLP_INLINE u64* of(int index) const { return slots + index * size; }
};

struct DeviceTable {
    static constexpr bool kCheapAdds = false;
    u64* slots;
    TUFLP_INLINE void add(i64 slot, i64 amount) const {
        if (amount != 0) atomicAdd(slots + slot, (u64)amount);
    }
};

}  // namespace tuflp
