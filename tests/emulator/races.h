// Finds a byte that two blocks of one launch touch, unless both only read it, both use atomics, or
// fences order them. The emulator runs blocks in turn, so such a race would never show in a result.
//
// A fence and then an atomic on a counter release what the block did before its last barrier. An atomic
// and then a fence acquire what was released on that counter: for the thread, and from its next barrier
// on for the block.
#pragma once
#include <memory>
#include <unordered_map>

#include "counter.h"

class BlockRaces {
public:
    void start_launch() {
        ++launch_;
        launch_start_ = phase_ + 1;
        released_on_.clear();
        counters_.clear();
    }

    void start_block(unsigned threads) {
        block_start_ = phase_ + 1;
        threads_.assign(threads, {});
        acquired_ = acquiring_ = kNoCounter;
    }

    // A phase is a block's time between two barriers.
    void start_phase() {
        ++phase_;
        released_on_.push_back(kNoCounter);
        acquired_ = acquiring_;
    }

    void fence(unsigned thread) {
        Thread& own = threads_[thread];
        own.has_fenced = true;
        own.acquired = own.last_atomic;
        if (counters_.count(own.acquired)) acquiring_ = counters_[own.acquired];
    }

    bool races(u64 address, u64 size, Kind kind, unsigned thread) {
        if (kind == kAtomic) note_atomic(threads_[thread], address);
        if (address == threads_[thread].acquired && acquiring_ != kNoCounter) return false;  // the counter itself
        for (u64 byte = address; byte < address + size; ++byte) {
            Mark& mark = mark_of(byte);
            if (mark.phase < launch_start_) mark = {phase_, 0, 0, kNoCounter};
            if (mark.phase < block_start_) mark = for_next_block(mark);
            mark.phase = phase_;
            mark.own |= 1 << kind;
            const bool conflicts = mark.earlier && (kind == kStore || mark.earlier != 1 << kind);
            if (conflicts && (acquired_ == kNoCounter || acquired_ != mark.released_on)) return true;
        }
        return false;
    }

private:
    using Counter = unsigned short;
    static constexpr Counter kNoCounter = 0;
    static constexpr u64 kPage = 1024, kMostPages = 1 << 14;

    // Phases are numbered on through all launches, so that old marks need no clearing.
    struct Mark {
        unsigned phase;              // of the last access
        unsigned char own, earlier;  // the kinds of access by that phase's block, and by those before it
        Counter released_on;         // by all of the earlier ones
    };

    struct Thread {
        bool has_fenced;
        u64 last_atomic, acquired;  // addresses
    };

    Mark for_next_block(const Mark& mark) const {
        const Counter last = released_on_[mark.phase - launch_start_];
        const bool all_alike = !mark.earlier || mark.released_on == last;
        return {phase_, 0, (unsigned char)(mark.earlier | mark.own), all_alike ? last : kNoCounter};
    }

    void note_atomic(Thread& thread, u64 address) {
        thread.last_atomic = address;
        if (!thread.has_fenced) return;
        thread.has_fenced = false;
        const Counter counter = counters_.emplace(address, counters_.size() + 1).first->second;
        for (unsigned phase = block_start_; phase < phase_; ++phase) released_on_[phase - launch_start_] = counter;
    }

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
    unsigned phase_ = 0, launch_start_ = 0, block_start_ = 0;
    std::vector<Counter> released_on_;  // for each phase of the launch
    std::unordered_map<u64, Counter> counters_;
    std::vector<Thread> threads_;
    Counter acquired_ = kNoCounter, acquiring_ = kNoCounter;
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
