// Sharing one kernel's work between threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <future>

#include "core/denormals.hpp"
#include "core/lanes.hpp"

namespace fewbit {

// Calls `threads` copies of `drain` at once, one of them on this thread.
inline void run_together(Index threads, const std::function<void()>& drain) {
    std::vector<std::future<void>> helpers;
    for (Index i = 1; i < threads; ++i) {
        helpers.push_back(std::async(std::launch::async, [&] {
            const FlushedDenormals flushed;
            drain();
        }));
    }
    drain();
    for (auto& helper : helpers) {
        helper.get();
    }
}

// Calls work(i) for each i below `count`. No two calls may write to the same place, so the result
// does not depend on the number of threads.
template <class Work> void in_parallel(Index threads, Index count, const Work& work) {
    std::atomic<Index> next = 0;
    run_together(std::min(threads, count), [&] {
        for (Index i = next++; i < count; i = next++) {
            work(i);
        }
    });
}

} // namespace fewbit
