// Replays the traces of a warp's lanes in lockstep, to count memory transactions and idle lanes.
// The lanes at the lowest code address go first, which rejoins them after a branch or a loop.
#pragma once
#include <algorithm>
#include <vector>

typedef unsigned long long u64;

enum Kind { kLoad, kStore, kAtomic, kCode };

struct Event {
    u64 code, address;
    Kind kind;
};
using Trace = std::vector<Event>;

struct Counts {
    u64 requests[3], sectors[3];  // of global memory, by Kind; a sector is 32 bytes
    u64 steps, busy_lanes;        // a step is a basic block that a warp enters
    u64 longest_warp_loads;
    u64 watched_loads;  // the lanes' loads from one array
};

inline void count_warp(Trace* lanes, unsigned width, Counts& counts) {
    size_t next[32] = {};
    for (;;) {
        const Event* lowest = nullptr;
        for (unsigned lane = 0; lane < width; ++lane) {
            if (next[lane] == lanes[lane].size()) continue;
            const Event& event = lanes[lane][next[lane]];
            if (!lowest || event.code < lowest->code) lowest = &event;
        }
        if (!lowest) break;
        u64 sectors[32];
        unsigned busy = 0;
        for (unsigned lane = 0; lane < width; ++lane) {
            if (next[lane] < lanes[lane].size() && lanes[lane][next[lane]].code == lowest->code) {
                sectors[busy++] = lanes[lane][next[lane]++].address / 32;
            }
        }
        if (lowest->kind == kCode) {
            counts.steps += 1;
            counts.busy_lanes += busy;
        } else {
            std::sort(sectors, sectors + busy);
            counts.requests[lowest->kind] += 1;
            counts.sectors[lowest->kind] += std::unique(sectors, sectors + busy) - sectors;
        }
    }
    for (unsigned lane = 0; lane < width; ++lane) lanes[lane].clear();
}
