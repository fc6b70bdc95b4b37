// Sharing a kernel's work between threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>

#include "core/lanes.hpp"

namespace fewbit {

// The calling thread, and `threads - 1` helpers. One thread at a time may give it work.
class Team {
  public:
    explicit Team(Index threads);
    ~Team();
    Team(const Team&) = delete;
    Team& operator=(const Team&) = delete;

    // Calls work(i) for each i below `count`. No two calls may write to the same place, so the
    // result does not depend on the number of threads.
    template <class Work> void each(Index count, const Work& work) const {
        std::atomic<Index> next = 0;
        run(count, [&] {
            for (Index i = next++; i < count; i = next++) {
                work(i);
            }
        });
    }

  private:
    // Calls `drain` on at most so many threads at once.
    void run(Index most, const std::function<void()>& drain) const;

    struct Helpers;
    std::unique_ptr<Helpers> helpers_;
};

} // namespace fewbit
