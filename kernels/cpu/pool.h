// A small thread pool for jobs of a few hundred microseconds, that Ctrl-C can cancel.
#pragma once
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace tuflp {

class Pool {
public:
    using Task = std::function<void(int task, int thread)>;

    // `interrupted` is only ever called on the thread that calls run().
    Pool(int threads, bool (*interrupted)()) : threads_(threads), interrupted_(interrupted) {}

    ~Pool() {
        {
            std::lock_guard<std::mutex> lock(mutex_);
            closing_ = true;
            ++generation_;
        }
        wake_.notify_all();
        for (auto& worker : workers_) worker.join();
    }

    int threads() const { return threads_; }

    // Long tasks ask this now and then, and return early if so.
    bool cancelled(int thread) {
        if (thread == 0 && !cancelled_ && Clock::now() > next_poll_) {
            next_poll_ = Clock::now() + kPollEvery;
            if (interrupted_()) cancelled_ = true;
        }
        return cancelled_;
    }

    // Runs task(0 .. tasks - 1), with the caller as thread 0. False if it was interrupted.
    bool run(int tasks, const Task& task) {
        while ((int)workers_.size() + 1 < std::min(threads_, tasks)) {
            workers_.emplace_back([this, thread = (int)workers_.size() + 1] { serve(thread); });
        }
        {
            std::lock_guard<std::mutex> lock(mutex_);
            task_ = &task;
            tasks_ = tasks;
            next_ = 0;
            cancelled_ = false;
            failure_ = nullptr;
            if (tasks > 1) ++generation_;
        }
        if (tasks > 1) wake_.notify_all();
        drain(task, 0);
        {
            std::lock_guard<std::mutex> lock(mutex_);
            task_ = nullptr;
        }
        while (busy_ > 0) {
            cancelled(0);
            std::this_thread::yield();
        }
        if (failure_) std::rethrow_exception(failure_);
        return !cancelled_;
    }

private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::milliseconds kPollEvery{50};
    // Outlasts Python's part of a search step, so that no step pays for waking a thread.
    static constexpr std::chrono::microseconds kSpinFor{1000};

    void drain(const Task& task, int thread) {
        try {
            for (int index; !cancelled(thread) && (index = next_++) < tasks_;) task(index, thread);
        } catch (...) {
            std::lock_guard<std::mutex> lock(mutex_);
            failure_ = std::current_exception();
            cancelled_ = true;
        }
    }

    void serve(int thread) {
        for (unsigned seen = 0;;) {
            const auto sleep_at = Clock::now() + kSpinFor;
            while (generation_ == seen && Clock::now() < sleep_at) std::this_thread::yield();
            std::unique_lock<std::mutex> lock(mutex_);
            wake_.wait(lock, [&] { return generation_ != seen; });
            seen = generation_;
            if (closing_) return;
            const Task* task = task_;
            if (!task) continue;
            ++busy_;
            lock.unlock();
            drain(*task, thread);
            --busy_;
        }
    }

    const int threads_;
    bool (*const interrupted_)();
    std::vector<std::thread> workers_;
    std::mutex mutex_;
    std::condition_variable wake_;
    const Task* task_ = nullptr;
    int tasks_ = 0;
    bool closing_ = false;
    std::exception_ptr failure_;
    Clock::time_point next_poll_;
    std::atomic<unsigned> generation_{0};
    std::atomic<int> next_{0}, busy_{0};
    std::atomic<bool> cancelled_{false};
};

}  // namespace tuflp
