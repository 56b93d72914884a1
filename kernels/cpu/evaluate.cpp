// Bit-sliced evaluation: 512 solutions walk a user's sorted routes together, a bit each.
//
// Each solution's depth is counted in bit planes. The count is kept in Gray code, where a step
// changes one bit, so an entry costs one AND-NOT and one XOR for all 512. The planes are then
// transposed into indices, and each solution adds the cost at its own.
#include <algorithm>
#include <cstring>
#include <memory>

#include "cpu/host.h"

namespace tuflp {
namespace {

constexpr int kWords = 8, kGroup = 64 * kWords;

struct alignas(64) Slice {
    u64 word[kWords];
};

// Position p of the transposed planes is byte p % 64 of plane p / 64; this is its bit in a Slice.
int bit_of(int position) {
    const int byte = position % 64;
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    return (byte ^ 7) * 8 + position / 64;
#else
    return byte * 8 + position / 64;
#endif
}

// Transposes the 8 x 8 bits that eight planes have at each byte.
void transpose(Slice* planes) {
    auto stage = [&](int distance, u64 mask) {
#pragma GCC unroll 8
        for (int low = 0; low < 8; ++low) {
            if (low & distance) continue;
            for (int w = 0; w < kWords; ++w) {
                u64 &a = planes[low].word[w], &b = planes[low + distance].word[w];
                const u64 moved = ((a >> distance) ^ b) & mask;
                a ^= moved << distance;
                b ^= moved;
            }
        }
    };
    stage(4, 0x0f0f0f0f0f0f0f0fULL);
    stage(2, 0x3333333333333333ULL);
    stage(1, 0x5555555555555555ULL);
}

class Group {
public:
    Group(const Network& net, const u8* batch, int rows)
        : net_(net), direct_(net), batch_(batch), rows_(rows), n_(net.n1 + net.n2),
          open_(n_), present_() {
        direct_.prefix = 0;
        // Bit r of byte j belongs to row 64 * r + j, so eight rows merge into bytes with shifts.
        std::vector<u8> merged(n_);
        for (int first = 0; first < std::min(rows, 64); ++first) {
            std::fill(merged.begin(), merged.end(), 0);
            const int word = bit_of(first) / 64, shift = bit_of(first) % 64;
            for (int row = first; row < rows; row += 64) {
                const u8* __restrict bits = batch + (i64)row * n_;
                u8* __restrict into = merged.data();
                const u8 bit = (u8)(1 << row / 64);
                for (int site = 0, n = n_; site < n; ++site) into[site] |= bits[site] ? bit : 0;
                present_.word[word] |= (u64)bit << shift;
            }
            for (int site = 0; site < n_; ++site) open_[site].word[word] |= (u64)merged[site] << shift;
        }
    }

    void add_fixed(const double* fixed, double* __restrict sums) const {
        for (int site = 0; site < n_; ++site) {
            const u8* bytes = reinterpret_cast<const u8*>(&open_[site]);
            u64 pattern;
            std::memcpy(&pattern, fixed + site, 8);
            u64 wide[64];
            for (int j = 0; j < 64; ++j) wide[j] = bytes[j];
            for (int r = 0; r * 64 < rows_; ++r) {
                for (int j = 0; j < 64; ++j) {
                    const u64 masked = pattern & -(wide[j] >> r & 1);
                    double cost;
                    std::memcpy(&cost, &masked, 8);
                    sums[r * 64 + j] += cost;
                }
            }
        }
    }

    void add_user(int user, double* __restrict sums) {
        const double* __restrict costs = net_.prefix_cost + (i64)user * net_.prefix;
        const double weight = net_.weight[user];
        Slice planes[16];
        bool all_served;
        const int depth = walk(net_.prefix_sites + (i64)user * net_.prefix, planes, all_served);
        const int used = depth < 256 ? 8 : 16;
        for (int plane = used - 2; plane >= 0; --plane) {
            for (int w = 0; w < kWords; ++w) planes[plane].word[w] ^= planes[plane + 1].word[w];
        }
        transpose(planes);
        const u8* low = reinterpret_cast<const u8*>(planes);
        if (all_served && used == 8) {
#pragma GCC unroll 4
            for (int row = 0; row < rows_; ++row) sums[row] += weight * costs[low[row]];
            return;
        }
        if (used == 16) transpose(planes + 8);
        const u8* high = reinterpret_cast<const u8*>(planes + 8);
        for (int row = 0; row < rows_; ++row) {
            const int index = low[row] | high[row] << 8;
            sums[row] += weight * (index < net_.prefix ? costs[index] : finish(user, row));
        }
    }

private:
    // Returns how many entries were read.
    int walk(const u32* sites, Slice* planes, bool& all_served) const {
        const Slice *open1 = open_.data(), *open2 = open1 + net_.n1;
        std::memset(planes, 0, 16 * sizeof(Slice));
        Slice waiting = present_;
        auto step = [&](int k, Slice& plane) {
            const Slice &a = open1[site1(sites[k])], &b = open2[site2(sites[k])];
            for (int w = 0; w < kWords; ++w) {
                waiting.word[w] &= ~(a.word[w] & b.word[w]);
                plane.word[w] ^= waiting.word[w];
            }
        };
        auto anyone_waiting = [&] {
            u64 any = 0;
            for (int w = 0; w < kWords; ++w) any |= waiting.word[w];
            return any != 0;
        };
        int k = 0;
        Slice plane0{}, plane1{}, plane2{};
        for (; k + 8 <= net_.prefix && anyone_waiting(); k += 8) {
            step(k, plane0);
            step(k + 1, plane1);
            step(k + 2, plane0);
            step(k + 3, plane2);
            step(k + 4, plane0);
            step(k + 5, plane1);
            step(k + 6, plane0);
            step(k + 7, planes[__builtin_ctz(k + 8)]);
        }
        planes[0] = plane0;
        planes[1] = plane1;
        planes[2] = plane2;
        for (; k < net_.prefix && anyone_waiting(); ++k) step(k, planes[__builtin_ctz(k + 1)]);
        all_served = !anyone_waiting();
        return k;
    }

    __attribute__((noinline)) double finish(int user, int row) {
        if (solutions_.empty()) {
            storage_.resize(rows_);
            solutions_.resize(rows_);
        }
        HostSolution& solution = solutions_[row];
        if (!solution.lists) solution = storage_[row].prepare(net_, batch_ + (i64)row * n_, false);
        if (net_.trunk) return cheapest_open(LegCosts<HostSolution>(direct_, solution, user));
        return cheapest_open(DenseCosts<HostSolution>(direct_, solution, user));
    }

    const Network& net_;
    Network direct_;
    const u8* batch_;
    const int rows_, n_;
    std::vector<Slice> open_;
    Slice present_;
    std::vector<SolutionStorage> storage_;
    std::vector<HostSolution> solutions_;
};

}  // namespace

// A total is the fixed costs plus each tile's sum, in order, as on the other backends.
bool evaluate(Machine machine, const Network& net, int users, int tile, const double* fixed,
              const u8* batch, int rows, double* totals) {
    const int groups = ceil_div(rows, kGroup), tiles = ceil_div(users, tile);
    const int threads = machine.pool.threads();
    const int parts = threads == 1 ? 1 : std::min(ceil_div(4 * threads, groups), ceil_div(tiles, 4));
    // The first part of a group adds straight to the totals; later tiles wait here for their turn.
    const int early_tiles = tiles / parts;
    std::unique_ptr<double[]> late(new double[(size_t)(tiles - early_tiles) * rows]);

    const bool finished = machine.pool.run(groups * parts, [&](int task, int thread) {
        run_with(machine.isa, [&] {
            const int first = task / parts * kGroup, part = task % parts;
            const int count = std::min(kGroup, rows - first);
            Group group(net, batch + (i64)first * (net.n1 + net.n2), count);
            alignas(64) double sums[kGroup] = {};
            if (part == 0) {
                group.add_fixed(fixed, sums);
                std::copy_n(sums, count, totals + first);
            }
            for (int t = part * tiles / parts; t < (part + 1) * tiles / parts; ++t) {
                std::fill_n(sums, count, 0.0);
                for (int user = t * tile; user < std::min(users, (t + 1) * tile); ++user) {
                    if (user % 32 == 0 && machine.pool.cancelled(thread)) return;
                    group.add_user(user, sums);
                }
                if (part > 0) std::copy_n(sums, count, &late[(size_t)(t - early_tiles) * rows + first]);
                else for (int row = 0; row < count; ++row) totals[first + row] += sums[row];
            }
        });
    });
    if (!finished) return false;
    for (int t = 0; t < tiles - early_tiles; ++t) {
        for (int row = 0; row < rows; ++row) totals[row] += late[(size_t)t * rows + row];
    }
    // A weightless user without a route gave 0 * inf.
    for (int row = 0; row < rows; ++row) totals[row] = lesser(totals[row], TUFLP_INF);
    return true;
}

}  // namespace tuflp
