// Finds a byte that two blocks of one launch touch, unless both only read it or both use atomics.
// The emulator runs blocks in turn, so such a race would never show in a result.
#pragma once
#include <memory>
#include <unordered_map>

#include "counter.h"

class BlockRaces {
public:
    void start_launch() { ++launch_, blocks_before_ = block_; }
    void start_block() { ++block_; }

    bool races(u64 address, u64 size, Kind kind) {
        for (u64 byte = address; byte < address + size; ++byte) {
            Mark& mark = mark_of(byte);
            if (mark.block <= blocks_before_) mark = {block_, 0, 0};
            if (mark.block != block_) mark = {block_, 0, (unsigned char)(mark.earlier | mark.own)};
            mark.own |= 1 << kind;
            if (mark.earlier && (kind == kStore || mark.earlier != 1 << kind)) return true;
        }
        return false;
    }

private:
    // Blocks are numbered on through all launches, so that old marks need no clearing.
    struct Mark {
        unsigned block;
        unsigned char own, earlier;  // the kinds of access by that block, and by those before it
    };
    static constexpr u64 kPage = 1024, kMostPages = 1 << 14;

    Mark& mark_of(u64 byte) {
        Recent& recent = recent_[byte / kPage % 64];
        if (recent.launch != launch_ || recent.page != byte / kPage) {
            if (pages_.size() > kMostPages && swept_ != launch_) pages_.clear();
            swept_ = launch_;
            auto& marks = pages_[byte / kPage];
            if (!marks) marks = std::make_unique<Mark[]>(kPage);
            recent = {launch_, byte / kPage, marks.get()};
        }
        return recent.marks[byte % kPage];
    }

    struct Recent {
        u64 launch, page;
        Mark* marks;
    } recent_[64] = {};
    std::unordered_map<u64, std::unique_ptr<Mark[]>> pages_;
    u64 launch_ = 0, swept_ = 0;
    unsigned block_ = 0, blocks_before_ = 0;
};

// The same for shared memory and two warps, between two barriers. Such a race may need one warp to
// stall for longer than a random order ever lets it.
class WarpRaces {
public:
    void pass_barrier() { ++epoch_; }

    bool races(u64 offset, u64 size, Kind kind, unsigned warp) {
        for (Mark* mark = marks_ + offset; mark != marks_ + offset + size; ++mark) {
            if (mark->epoch != epoch_) *mark = {epoch_, {}};
            mark->warps[kind] |= 1u << warp;
            for (Kind other : {kLoad, kStore, kAtomic}) {
                if ((other != kind || kind == kStore) && mark->warps[other] & ~(1u << warp)) return true;
            }
        }
        return false;
    }

private:
    struct Mark {
        unsigned epoch, warps[3];
    } marks_[48 * 1024] = {};
    unsigned epoch_ = 0;
};
