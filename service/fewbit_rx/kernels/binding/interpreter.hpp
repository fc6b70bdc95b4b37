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
    ReleasedInterpreter() { busy_until.store(0); }
    ~ReleasedInterpreter() {
        // One turn is waited for, and no more, however many threads there are.
        const Ticks latest = ticks() + LONGEST_TURN.count();
        for (Ticks now = ticks(); now < latest; now = ticks()) {
            Ticks until = busy_until.load();
            if (until <= now &&
                busy_until.compare_exchange_weak(until, now + LONGEST_TURN.count())) {
                break;
            }
            std::this_thread::yield();
        }
    }
    ReleasedInterpreter(const ReleasedInterpreter&) = delete;
    ReleasedInterpreter& operator=(const ReleasedInterpreter&) = delete;

  private:
    using Clock = std::chrono::steady_clock;
    using Ticks = Clock::rep;
    static Ticks ticks() { return Clock::now().time_since_epoch().count(); }

    // After so long, a thread is taken to have gone on to other things than kernels.
    static constexpr Clock::duration LONGEST_TURN = std::chrono::microseconds{300};
    static inline std::atomic<Ticks> busy_until = 0;

    nanobind::gil_scoped_release released_;
};

} // namespace fewbit
