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

// Turns eight Gray-coded planes into binary, given the binary plane above them, and then
// transposes the 8 x 8 bits that they have at each byte. Plane k is at planes[k * kParts].
template <class Vector, int kParts>
void to_bytes(typename Vector::type* planes, typename Vector::type& above) {
    typename Vector::type rows[8];
#pragma GCC unroll 8
    for (int k = 7; k >= 0; --k) rows[k] = above ^= planes[k * kParts];
    auto stage = [&](int distance, u64 mask) {
#pragma GCC unroll 8
        for (int low = 0; low < 8; ++low) {
            if (low & distance) continue;
            const auto moved = ((rows[low] >> distance) ^ rows[low + distance]) & mask;
            rows[low] ^= moved << distance;
            rows[low + distance] ^= moved;
        }
    };
    stage(4, 0x0f0f0f0f0f0f0f0fULL);
    stage(2, 0x3333333333333333ULL);
    stage(1, 0x5555555555555555ULL);
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) planes[k * kParts] = rows[k];
}

class Group {
public:
    Group(const KernelData& data, const u8* batch, int rows)
        : data_(data), direct_(data), batch_(batch), rows_(rows), n_(data.n1 + data.n2),
          open_(n_), walking_() {
        direct_.prefix = 0;
        // Bit r of byte j belongs to row 64 * r + j, so eight rows merge into bytes with shifts.
        // 64 rows at a time are one run of memory; a single row can be too short to vectorise.
        const int columns = std::min(rows, 64);
        std::vector<u8> merged((size_t)columns * n_);
        for (int first = 0; first < rows; first += 64) {
            const u8* __restrict bits = batch + (i64)first * n_;
            u8* __restrict into = merged.data();
            const u8 bit = (u8)(1 << first / 64);
            for (int k = 0, end = std::min(64, rows - first) * n_; k < end; ++k) into[k] |= bits[k] ? bit : 0;
        }
        for (int site = 0, n = n_; site < n; ++site) {
            u8* __restrict bytes = reinterpret_cast<u8*>(&open_[site]);
            const u8* __restrict from = merged.data() + site;
            for (int j = 0; j < columns; ++j) bytes[j] = from[j * n];
        }
        // A solution with an empty level would drag every walk to its end.
        Slice any1{}, any2{};
        for (int site = 0; site < n_; ++site) {
            Slice& any = site < data.n1 ? any1 : any2;
            for (int w = 0; w < kWords; ++w) any.word[w] |= open_[site].word[w];
        }
        for (int w = 0; w < kWords; ++w) walking_.word[w] = any1.word[w] & any2.word[w];
    }

    void add_fixed(const double* fixed, double* __restrict sums) const {
        const u8* walking = reinterpret_cast<const u8*>(&walking_);
        for (int row = 0; row < rows_; ++row) {
            if (!(walking[row % 64] >> row / 64 & 1)) sums[row] = TUFLP_INF;
        }
        for (int first = 0; first < n_; first += kSiteTile) {
            alignas(64) double tile[kGroup] = {};
            add_sites(fixed, first, std::min(n_, first + kSiteTile), tile);
            for (int row = 0; row < rows_; ++row) sums[row] += tile[row];
        }
    }

    void add_sites(const double* fixed, int begin, int end, double* __restrict sums) const {
        for (int site = begin; site < end; ++site) {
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

    template <class Vector>
    void add_user(int user, double* __restrict sums) {
        const double* __restrict costs = data_.prefix_cost + (i64)user * data_.prefix;
        const double weight = data_.weight[user];
        const int rows = rows_, prefix = data_.prefix;
        Slice planes[16] = {};
        int depth = 0;
        for (int part = 0; part < (int)(sizeof(Slice) / sizeof(typename Vector::type)); ++part) {
            depth = std::max(depth, walk<Vector>(data_.prefix_sites + (i64)user * prefix, planes, part));
        }
        const u8 *low = reinterpret_cast<const u8*>(planes), *high = low + kGroup;
        if (depth <= prefix && depth < 256) {
            double weighted[256];
            for (int k = 0; k < depth; ++k) weighted[k] = weight * costs[k];
#pragma GCC unroll 4
            for (int row = 0; row < rows; ++row) sums[row] += weighted[low[row]];
            return;
        }
        for (int row = 0; row < rows; ++row) {
            const int index = low[row] | high[row] << 8;
            sums[row] += weight * (index < prefix ? costs[index] : finish(user, row));
        }
    }

private:
    // Walks one vector's worth of solutions, and leaves their depths as bytes in `slices`.
    // Returns how many entries it read (1 at least), or more than the prefix if some still wait.
    template <class Vector>
    int walk(const u32* sites, Slice* slices, int part) const {
        using Bits = typename Vector::type;
        constexpr int kParts = sizeof(Slice) / sizeof(Bits);
        const Bits* open1 = reinterpret_cast<const Bits*>(open_.data()) + part;
        const Bits* open2 = open1 + data_.n1 * kParts;
        Bits* planes = reinterpret_cast<Bits*>(slices) + part;
        Bits waiting = reinterpret_cast<const Bits*>(&walking_)[part];
        const Packing packing(data_.n1);
        auto step = [&](int k, Bits& plane) {
            waiting &= ~(open1[packing.site1(sites[k]) * kParts] & open2[packing.site2(sites[k]) * kParts]);
            plane ^= waiting;
        };
        auto anyone_waiting = [&] {
            u64 any = 0;
            for (int w = 0; w < kWords / kParts; ++w) any |= waiting[w];
            return any != 0;
        };
        const int prefix = data_.prefix;
        int k = 0;
        Bits early[4] = {};
        for (; k + 16 <= prefix && anyone_waiting(); k += 16) {
#pragma GCC unroll 15
            for (int j = 1; j < 16; ++j) step(k + j - 1, early[__builtin_ctz(j)]);
            step(k + 15, planes[__builtin_ctz(k + 16) * kParts]);
        }
        for (int j = 0; j < 4; ++j) planes[j * kParts] = early[j];
        for (; k < prefix && anyone_waiting(); ++k) step(k, planes[__builtin_ctz(k + 1) * kParts]);

        Bits above = {};
        if (k >= 256) to_bytes<Vector, kParts>(planes + 8 * kParts, above);
        to_bytes<Vector, kParts>(planes, above);
        return anyone_waiting() ? prefix + 1 : std::max(k, 1);
    }

    __attribute__((noinline)) double finish(int user, int row) {
        if (solutions_.empty()) {
            states_.reset(new u8[(size_t)rows_ * n_]);
            storage_.resize(rows_);
            solutions_.resize(rows_);
        }
        Solution& solution = solutions_[row];
        if (!solution.lists) {
            const u8* bits = batch_ + (i64)row * n_;
            u8* state = &states_[(size_t)row * n_];
            std::transform(bits, bits + n_, state, [](u8 bit) { return bit ? kOpen : 0; });
            solution = storage_[row].prepare(data_, state, false);
        }
        if (data_.trunk) return cheapest_open(LegCosts(direct_, solution, user));
        return cheapest_open(DenseCosts(direct_, solution, user));
    }

    const KernelData& data_;
    KernelData direct_;
    const u8* batch_;
    const int rows_, n_;
    std::vector<Slice> open_;
    Slice walking_;
    std::unique_ptr<u8[]> states_;
    std::vector<SolutionStorage> storage_;
    std::vector<Solution> solutions_;
};

}  // namespace

// A total is the fixed costs plus each tile's sum, in order, as on the other backends.
bool evaluate(Machine machine, const KernelData& data, int users, int tile, const double* fixed,
              const u8* batch, int rows, double* totals) {
    const int groups = ceil_div(rows, kGroup), tiles = ceil_div(users, tile);
    const int threads = machine.pool.threads();
    // The last groups are split by users, so that the threads run out of work together.
    const int split = threads == 1 ? 0 : std::min(groups, threads), whole = groups - split;
    const int split_parts = split ? std::min(ceil_div(4 * threads, split), ceil_div(tiles, 2)) : 1;
    // The first part of a group adds straight to the totals; later tiles wait here for their turn.
    const int early_tiles = tiles / split_parts, late_tiles = tiles - early_tiles;
    const int first_late = std::min(rows, whole * kGroup), late_rows = rows - first_late;
    std::unique_ptr<double[]> late(new double[(size_t)late_tiles * late_rows]);
    auto waiting = [&](int late_tile) { return late.get() + (size_t)late_tile * late_rows; };

    const bool finished = machine.pool.run(whole + split * split_parts, [&](int task, int thread) {
        run_with(machine.isa, [&](auto vector) {
            const int parts = task < whole ? 1 : split_parts, part = (task - whole) % parts;
            const int first = (whole + (task - whole) / parts) * kGroup;
            const int count = std::min(kGroup, rows - first);
            Group group(data, batch + (i64)first * (data.n1 + data.n2), count);
            alignas(64) double sums[kGroup] = {};
            if (part == 0) {
                group.add_fixed(fixed, sums);
                std::copy_n(sums, count, totals + first);
            }
            for (int t = part * tiles / parts; t < (part + 1) * tiles / parts; ++t) {
                std::fill_n(sums, count, 0.0);
                for (int user = t * tile; user < std::min(users, (t + 1) * tile); ++user) {
                    if (!machine.proceed(data, user, thread)) return;
                    if (user + 1 < users) prefetch_prefix(data, user + 1, 128);
                    group.add_user<decltype(vector)>(user, sums);
                }
                if (part > 0) std::copy_n(sums, count, waiting(t - early_tiles) + (first - first_late));
                else for (int row = 0; row < count; ++row) totals[first + row] += sums[row];
            }
        });
    });
    if (!finished) return false;
    for (int t = 0; t < late_tiles; ++t) {
        for (int row = 0; row < late_rows; ++row) totals[first_late + row] += waiting(t)[row];
    }
    // A weightless user without a route gave 0 * inf.
    for (int row = 0; row < rows; ++row) totals[row] = lesser(totals[row], TUFLP_INF);
    return true;
}

}  // namespace tuflp
