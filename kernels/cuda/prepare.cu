// Turns rows of state bytes into what the walks read. A site is open if it has any of `open_bits`.
#include "cuda/device.cuh"

using namespace tuflp;

// A thread per (group, site), sites along x, so that reading a row's bytes coalesces.
extern "C" __global__ void pack_bits(int n1, int n2, BATCH_PARAMS, const unsigned char* states,
                                     int open_bits) {
    const int site = blockIdx.x * blockDim.x + threadIdx.x, first = blockIdx.y * kWarp;
    if (site >= n1 + n2) return;
    u32 word = 0;
    for (int bit = 0; bit < lesser(kWarp, solutions - first); ++bit) {
        word |= (u32)((states[(i64)(first + bit) * (n1 + n2) + site] & open_bits) != 0) << bit;
    }
    BATCH.group_words(blockIdx.y)[site] = word;
}

// A block per solution. Its first warp lists the open sites by ballot; then a thread per level-1
// site finds its suppliers (`legs` only).
extern "C" __global__ void list_sites(int n1, int n2, BATCH_PARAMS, const unsigned char* states,
                                      int open_bits, int legs, const double* trunk) {
    const u8* state = states + (i64)blockIdx.x * (n1 + n2);
    const DeviceSolution solution = BATCH.solution(blockIdx.x, nullptr);
    for (int level = 0; level < 2 && threadIdx.x < kWarp; ++level) {
        const int first = level == 0 ? 0 : n1, sites = level == 0 ? n1 : n2;
        int count = 0;
        for (int base = 0; base < sites; base += kWarp) {
            const int k = base + threadIdx.x;
            const bool open = k < sites && state[first + k] & open_bits;
            const u32 votes = __ballot_sync(kWholeWarp, open);
            if (open) {
                const int rank = count + __popc(votes & ((1u << threadIdx.x) - 1));
                solution.rank(first + k) = rank;
                solution.listed(first + rank) = k;
            }
            count += __popc(votes);
        }
        if (threadIdx.x == 0) (level == 0 ? solution.count1() : solution.count2()) = count;
    }
    __syncthreads();
    for (int a = threadIdx.x; legs && a < n1; a += blockDim.x) solution.find_suppliers(trunk, a);
}

// Grid y is the solution; the threads along x zero its table together.
extern "C" __global__ void clear_tables(int n1, int n2, BATCH_PARAMS, TABLE_PARAMS) {
    const DeviceSolution solution = BATCH.solution(blockIdx.y, nullptr);
    const Tables all = TABLES;
    clear_table(all.of(blockIdx.y), all.layout, solution.count1(), solution.count2(),
                all.orders(blockIdx.y).kinds & kPairs, blockIdx.x * blockDim.x + threadIdx.x,
                gridDim.x * blockDim.x);
}
