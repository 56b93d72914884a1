// The CPU's side of the shared per-user code: plain arrays and plain adds.
#pragma once
#include <sys/mman.h>
#include <unistd.h>

#include <deque>
#include <vector>

#include "common/proposals.h"
#include "common/relaxation.h"
#include "common/totals.h"
#include "cpu/isa.h"
#include "cpu/pool.h"

namespace tuflp {

struct Machine {
    Pool& pool;
    Isa isa;
    bool mapped;  // the costs are a read-only mapping of a file

    // Called before each user; false if the work is cancelled. Now and then it hands the pages of
    // the users just done back to the file cache, or they would count as the process's memory.
    bool proceed(const KernelData& data, int user, int thread) const {
        constexpr int kEvery = 128;
        if (user % kEvery != kEvery - 1) return true;
        if (mapped) {
            const i64 row = data.trunk ? data.n1 : (i64)data.n1 * data.n2;
            const u64 page = sysconf(_SC_PAGESIZE);
            const u64 from = (u64)(data.cost + greater(0, user - 4 * kEvery) * row) / page * page;
            madvise((void*)from, (u64)(data.cost + user * row) / page * page - from, MADV_DONTNEED);
        }
        return !pool.cancelled(thread);
    }
};

struct HostLane {
    int at(int k) const { return k; }
};

struct HostTable {
    static constexpr bool kCheapAdds = true;
    u64* slots;
    void add(i64 slot, i64 amount) const { slots[slot] += (u64)amount; }
};

class SolutionStorage {
public:
    // Evaluation reads the suppliers of open sites only; a scan needs those of all.
    Solution prepare(const KernelData& data, const u8* state, bool closed_sites_too) {
        const int n1 = data.n1, n2 = data.n2;
        lists_.resize(Solution::list_size(n1, n2));
        supply_.resize(2 * n1);
        const Solution solution{state, n1, n2, lists_.data(), supply_.data()};
        auto list = [&](int first, int sites) {
            int count = 0;
            u8 marks = 0;
            for (int k = 0; k < sites; ++k) {
                solution.rank(first + k) = count;
                solution.listed(first + count) = k;
                count += (state[first + k] & (kOpen | kAside)) == kOpen;
                marks |= state[first + k];
            }
            for (int k = 0; marks & kAside && k < sites; ++k) {
                if (state[first + k] & kAside) solution.rank(first + k) = count, solution.listed(first + count++) = k;
            }
            return count;
        };
        solution.count1() = list(0, n1);
        solution.count2() = list(n1, n2);
        for (int a = 0; data.trunk && a < n1; ++a) {
            if (closed_sites_too || solution.open(a)) solution.find_suppliers(data.trunk, a);
        }
        return solution;
    }

private:
    std::vector<int> lists_;
    std::vector<double> supply_;
};

// Users' prefixes lie pages apart, and a walk is too short for the hardware to catch on.
inline void prefetch_prefix(const KernelData& data, int user, int entries) {
    const i64 row = (i64)user * data.prefix;
    for (int k = 0; k < lesser(entries, data.prefix); k += 16) {
        __builtin_prefetch(data.prefix_sites + row + k);
        __builtin_prefetch(data.prefix_cost + row + k);
        __builtin_prefetch(data.prefix_cost + row + k + 8);
    }
}

inline int ceil_div(i64 a, i64 b) { return (int)((a + b - 1) / b); }

// Each returns false if it was interrupted.
bool sort_prefixes(Machine machine, const KernelData& data, bool by_site,
                   int begin, int end, double* costs, u32* sites);

bool evaluate(Machine machine, const KernelData& data, int users, int tile, const double* fixed,
              const u8* batch, int rows, double* totals);

struct ScanJob {
    int users, solutions;
    const u8* states;   // (solutions, n1 + n2)
    const Orders* orders;
    Layout layout;
    i64 row_size;  // of `tables` or of `totals`

    // One of three is wanted: whole tables, the best moves, or totals.
    u64* tables = nullptr;
    i64* choices = nullptr;  // (solutions, kChoiceColumns)
    const i64 *fixed = nullptr, *counts = nullptr;
    double* totals = nullptr;
    i64* coarsest = nullptr;
    Finish finish = {};
};

// One thread's memory for scans, kept between calls.
struct ScanSpace {
    struct Member {
        SolutionStorage storage;
        std::vector<u64> table;
    };
    std::vector<Member> members;
    std::vector<double> note_costs, after, tiles;
    std::vector<int> note_indices;
};

struct BothNotes {
    Notes<HostLane> level1, level2;

    static BothNotes in(ScanSpace& space, int noted1, int n2) {
        space.note_costs.resize(2 * (noted1 + n2));
        space.note_indices.resize(2 * (noted1 + n2) + 2);
        double* costs = space.note_costs.data();
        int* indices = space.note_indices.data();
        return {{{}, noted1, costs, indices}, {{}, n2, costs + 2 * noted1, indices + 2 * noted1 + 1}};
    }
};

bool scan(Machine machine, const KernelData& data, const ScanJob& job, std::vector<ScanSpace>& spaces);

struct ProposeJob {
    int users, solutions;
    const u8* states;  // (solutions, n1 + n2)
    const i64* draws;  // (solutions, kDrawColumns)
    Pricing pricing;
    const i64* fixed;
    i64* scores;       // (solutions)
    int* partners;     // (solutions, n1)
    u32* routes;       // (solutions, users); if this is not null, only it and `prices` are written
    i64* prices;
    double* row_changes = nullptr;  // (solutions, n1); if this is not null, only it is written
    const double* fixed_costs = nullptr;
};

struct Correction {
    int closing, opening;
    i64 amount;
};

// Memory for proposals, kept between calls: for each solution in hand, and for each thread.
struct ProposeSpace {
    SolutionStorage storage;
    Solution solution;
    std::vector<Nearest> nearest;
    std::vector<int> order, ends;
    std::vector<i64> sums;
    std::vector<Correction> corrections;
    std::mutex merging;
};

struct CellSpace {
    struct Sums {
        i64 gain, correction;
    };
    std::vector<Sums> sums;
    std::vector<i64> swaps;
    std::vector<int> touched;
    std::vector<Correction> corrections;
};

struct ProposeSpaces {
    std::deque<ProposeSpace> solutions;
    std::vector<CellSpace> cells;
};

bool propose(Machine machine, const KernelData& data, const ProposeJob& job, ProposeSpaces& spaces);

struct RelaxJob {
    Nodes nodes;
    int count, steps;
    Ascent ascent;
    const i64* fixed;
};

bool relax(Machine machine, const KernelData& data, const RelaxJob& job, std::vector<ScanSpace>& spaces);

}  // namespace tuflp
