// Arithmetic that shares nothing and touches no memory: the most that threads can gain here.
#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

extern "C" uint64_t multiply(int threads, int64_t count) {
    constexpr int kTasks = 256;
    std::atomic<int> next{0};
    std::atomic<uint64_t> sum{0};
    auto work = [&] {
        for (int task; (task = next++) < kTasks;) {
            uint64_t value = task;
            for (int64_t k = 0; k < count / kTasks; ++k) value = value * 6364136223846793005u + 1;
            sum += value;
        }
    };
    std::vector<std::thread> others;
    while ((int)others.size() + 1 < threads) others.emplace_back(work);
    work();
    for (auto& other : others) other.join();
    return sum;
}
