// Prices whole neighbourhoods: a task per solution, split by users when solutions are few.
// Many dense solutions with short walks go in groups instead.
#include <algorithm>

#include "common/best_moves.h"
#include "cpu/host.h"
#include "cpu/masks.h"

namespace tuflp {
namespace {

// One solution of a job.
struct Scanned {
    int index;
    Solution solution;
    Orders orders;
    Layout layout;
    size_t size;
    u64* table;

    Scanned(const KernelData& data, const ScanJob& job, int index, ScanSpace::Member& member)
        : index(index),
          solution(member.storage.prepare(data, job.states + (i64)index * (data.n1 + data.n2), true)),
          orders(job.orders[index]),
          layout(job.choices ? Layout{data.n1, data.n2, solution.count1(), solution.count2()} : job.layout),
          size(layout.pairs(pairs() ? data.n1 : 0)) {
        member.table.assign(size, 0);
        table = member.table.data();
    }

    bool pairs() const { return orders.kinds & kPairs; }
};

template <class Costs, bool kWithPairs>
void price_users(Machine machine, int thread, const KernelData& shared_data, const Scanned& scanned,
                 int begin, int end, ScanSpace& space) {
    run_with(machine.isa, [&](auto) {
        // Local copies, which the compiler knows that no store to the table changes.
        const KernelData data = shared_data;
        const Solution solution = scanned.solution;
        const Layout layout = scanned.layout;
        const Pricing pricing = pricing_of(scanned.orders);
        const HostTable table{scanned.table};
        BothNotes notes = BothNotes::in(space, Costs::kLegs ? 0 : data.n1, data.n2);
        u64 service = 0;
        for (int user = begin; user < end; ++user) {
            if (!machine.proceed(data, user, thread)) return;
            if (user + 1 < end) prefetch_prefix(data, user + 1, Costs::kLegs ? 32 : 64);
            service += (u64)price_user(Costs(data, solution, user),
                                       UserPricing(data, pricing, user), kWithPairs, layout,
                                       notes.level1, notes.level2, table);
        }
        table.slots[0] += service;
    });
}

template <bool kWithPairs>
void price_group(Machine machine, int thread, const KernelData& data, int users,
                 const std::vector<Scanned>& group, ScanSpace& space) {
    std::vector<u32> words(data.n1 + data.n2);
    for (size_t member = 0; member < group.size(); ++member) {
        for (size_t site = 0; site < words.size(); ++site) words[site] |= (u32)group[member].solution.open(site) << member;
    }
    run_with(machine.isa, [&](auto) {
        MaskedUser masked(data, words.data());
        BothNotes notes = BothNotes::in(space, data.n1, data.n2);
        const Layout layout = group[0].layout;
        for (int user = 0; user < users; ++user) {
            if (!machine.proceed(data, user, thread)) return;
            if (user + 1 < users) prefetch_prefix(data, user + 1, MaskedUser::kEntries);
            const UserPricing price(data, pricing_of(group[0].orders), user);
            masked.load(user, price);
            for (int member = 0; member < (int)group.size(); ++member) {
                const Scanned& own = group[member];
                if (masked.price<kWithPairs>(member, own.solution, price, layout, own.table)) continue;
                const i64 served = price_user(DenseCosts(data, own.solution, user), price, kWithPairs,
                                              layout, notes.level1, notes.level2, HostTable{own.table});
                own.table[0] += (u64)served;
            }
        }
    });
}

void sum_after_flips(const SiteRun& run, double* after, std::vector<double>& behind) {
    const int tiles = run.tiles();
    behind.assign(tiles, 0.0);
    for (int tile = tiles - 1; tile > 0; --tile) behind[tile - 1] = behind[tile] + run.tile_sum(tile);
    double before = 0.0;
    for (int tile = 0; tile < tiles; ++tile) {
        run.after_flips(tile, before, behind[tile], after);
        if (tile + 1 < tiles) before += run.tile_sum(tile);
    }
}

// Gives the job what it wants of a whole table.
void conclude(Machine machine, const ScanJob& job, const Scanned& scanned, ScanSpace& space) {
    const auto& [index, solution, orders, layout, size, table] = scanned;
    if (job.tables) {
        std::copy_n(table, size, job.tables + index * job.row_size);
    } else if (job.choices) {
        const u8* state = solution.state;
        const u64 paid = add_fixed_costs(table, layout, state, job.fixed, 0, 1);
        best_moves(table, layout, solution, job.counts, orders, Share{0, 1, 0, 1})
            .write(job.choices + (i64)index * kChoiceColumns, table[0] + paid,
                   count_moves(layout, solution, orders.kinds));
    } else {
        space.after.resize(2 * (layout.n1 + layout.n2));
        double* after = space.after.data();
        run_with(machine.isa, [&](auto) {
            for (int run = 0; run < kRuns; ++run) sum_after_flips(SiteRun(scanned.solution, job.finish.fixed, run), after, space.tiles);
            job.coarsest[scanned.index] = finish_totals<false>(scanned.table, scanned.layout, scanned.solution, job.finish,
                                                        scanned.orders.scale, after,
                                                        job.totals + scanned.index * job.row_size, 0, 1);
        });
    }
}

// How many solutions to take in a group, or 0 if their orders differ or masks would not pay.
int group_size(const KernelData& data, const ScanJob& job, int threads) {
    constexpr i64 kFewest = 6, kCachedSlots = 1 << 18;
    if (data.trunk || job.choices || !job.orders[0].kinds || job.solutions < kFewest) return 0;
    // The third open route lies about three times n1 * n2 / (open1 * open2) entries deep.
    int shallow = 0;
    for (int index = 0; index < job.solutions; ++index) {
        if (std::memcmp(job.orders + index, job.orders, sizeof(Orders))) return 0;
        const u8* state = job.states + (i64)index * (data.n1 + data.n2);
        const i64 open1 = std::count(state, state + data.n1, kOpen);
        const i64 open2 = std::count(state + data.n1, state + data.n1 + data.n2, kOpen);
        shallow += 3LL * data.n1 * data.n2 <= open1 * open2 * std::min(MaskedUser::kEntries, data.prefix);
    }
    const i64 table = job.layout.pairs(job.orders[0].kinds & kPairs ? data.n1 : 0);
    const i64 size = std::min<i64>({MaskedUser::kGroup, ceil_div(job.solutions, threads),
                                    std::max(kFewest, kCachedSlots / table)});
    return 2 * shallow >= job.solutions && size >= kFewest ? (int)size : 0;
}

bool scan_in_groups(Machine machine, const KernelData& data, const ScanJob& job, int size,
                    std::vector<ScanSpace>& spaces) {
    return machine.pool.run(ceil_div(job.solutions, size), [&](int task, int thread) {
        ScanSpace& space = spaces[thread];
        space.members.resize(MaskedUser::kGroup);
        std::vector<Scanned> group;
        for (int index = task * size; index < std::min(job.solutions, (task + 1) * size); ++index) {
            group.push_back(Scanned(data, job, index, space.members[group.size()]));
        }
        (group[0].pairs() ? price_group<true> : price_group<false>)(machine, thread, data, job.users, group, space);
        for (const Scanned& scanned : group) conclude(machine, job, scanned, space);
    });
}

// Collects the parts of one solution's table.
struct Gathering {
    std::mutex mutex;
    std::vector<u64> table;
    int arrived = 0;
};

}  // namespace

bool scan(Machine machine, const KernelData& data, const ScanJob& job, std::vector<ScanSpace>& spaces) {
    const int threads = machine.pool.threads();
    spaces.resize(threads);
    if (const int size = group_size(data, job, threads)) return scan_in_groups(machine, data, job, size, spaces);

    // A part has to repay clearing and merging a table of its own.
    const int parts = threads == 1 ? 1 : std::min(ceil_div(2 * threads, job.solutions),
                                                  std::max(1, job.users / 256));
    std::vector<Gathering> gatherings(parts > 1 ? job.solutions : 0);
    return machine.pool.run(job.solutions * parts, [&](int task, int thread) {
        const int index = task / parts, part = task % parts;
        if (job.orders[index].kinds == 0) return;
        ScanSpace& space = spaces[thread];
        if (space.members.empty()) space.members.resize(1);
        Scanned scanned(data, job, index, space.members[0]);
        const bool pairs = scanned.pairs();
        const auto price = data.trunk ? (pairs ? price_users<LegCosts, true> : price_users<LegCosts, false>)
                                      : (pairs ? price_users<DenseCosts, true> : price_users<DenseCosts, false>);
        price(machine, thread, data, scanned, (int)((i64)part * job.users / parts),
              (int)((i64)(part + 1) * job.users / parts), space);
        if (parts > 1) {
            Gathering& gathering = gatherings[index];
            std::lock_guard<std::mutex> lock(gathering.mutex);
            gathering.table.resize(scanned.size);
            for (size_t slot = 0; slot < scanned.size; ++slot) gathering.table[slot] += scanned.table[slot];
            if (++gathering.arrived < parts) return;
            scanned.table = gathering.table.data();
        }
        conclude(machine, job, scanned, space);
    });
}

}  // namespace tuflp
