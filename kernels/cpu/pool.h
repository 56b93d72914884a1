// A small thread pool for jobs of a few hundred microseconds, that Ctrl-C or a time limit can cancel.
#pragma once
#include <functional>

namespace tuflp {

class Pool {
public:
    using Task = std::function<void(int task, int thread)>;

    // `interrupted` is only ever called on the thread that calls run().
    Pool(int threads, std::function<bool()> interrupted);
    Pool(const Pool&) = delete;
    ~Pool();

    int threads() const { return threads_; }

    // Long tasks ask this now and then, and return early if so.
    bool cancelled(int thread);

    // Runs task(0 .. tasks - 1), with the caller as thread 0; unless they are `shared`, with no other.
    // False if it was interrupted.
    bool run(int tasks, Task task, bool shared = true);

private:
    class Workers;
    const int threads_;
    Workers* const workers_;
};

}  // namespace tuflp
