// Letting go of Python's interpreter while a kernel runs, and getting it back without sleeping.
//
// A thread that finds the interpreter taken sleeps until it is woken, which takes longer than most
// of the Python between two kernels. So the threads that run kernels first wait awake for each
// other. That is only a hint: the interpreter's own lock still decides.
#pragma once

#include <nanobind/nanobind.h>

#include <atomic>
#include <chrono>
#include <thread>

namespace fewbit {

class ReleasedInterpreter {
  public:
    ReleasedInterpreter() { busy_until.store({}); }
    ~ReleasedInterpreter() {
        // One turn is waited for, and no more, however many threads there are.
        const Clock::time_point latest = Clock::now() + LONGEST_TURN;
        for (Clock::time_point now = Clock::now(); now < latest; now = Clock::now()) {
            Clock::time_point until = busy_until.load();
            if (until <= now && busy_until.compare_exchange_weak(until, now + LONGEST_TURN)) {
                break;
            }
            std::this_thread::yield();
        }
    }
    ReleasedInterpreter(const ReleasedInterpreter&) = delete;
    ReleasedInterpreter& operator=(const ReleasedInterpreter&) = delete;

  private:
    using Clock = std::chrono::steady_clock;
    // After so long, a thread is taken to have gone on to other things than kernels.
    static constexpr std::chrono::microseconds LONGEST_TURN{300};
    static inline std::atomic<Clock::time_point> busy_until;

    nanobind::gil_scoped_release released_;
};

} // namespace fewbit
