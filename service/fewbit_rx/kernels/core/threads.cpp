#include "core/threads.hpp"

#include <chrono>
#include <span>
#include <thread>

#include "core/denormals.hpp"

namespace fewbit {
namespace {

// A frame's steps follow each other closely, and waking a thread takes as long as a short one. So a
// helper waits awake for this long after each, and then ends.
constexpr std::chrono::microseconds LINGER{500};

} // namespace

// NOLINTNEXTLINE(misc-use-internal-linkage): Team::Helpers, which holds it, is not internal.
class Helper {
  public:
    Helper() = default;
    ~Helper() {
        if (thread_.joinable()) {
            thread_.join();
        }
    }
    Helper(const Helper&) = delete;
    Helper& operator=(const Helper&) = delete;

    void start(const std::function<void()>& job) {
        job_ = &job;
        failure_ = nullptr;
        if (state_.exchange(Phase::BUSY) == Phase::ENDED) {
            if (thread_.joinable()) {
                thread_.join();
            }
            try {
                thread_ = std::thread(&Helper::serve, this);
            } catch (const std::system_error&) { // the other threads then do its share
                state_ = Phase::ENDED;
            }
        }
    }

    // It gives what the job has thrown, if anything.
    [[nodiscard]] std::exception_ptr wait() const {
        while (state_ == Phase::BUSY) {
            std::this_thread::yield();
        }
        return failure_;
    }

  private:
    enum class Phase : std::uint8_t { ENDED, IDLE, BUSY };

    void serve() {
        const FlushedDenormals flushed;
        Phase expected = Phase::IDLE;
        do {
            try {
                (*job_)();
            } catch (...) {
                failure_ = std::current_exception();
            }
            state_ = expected = Phase::IDLE;
            const auto end = std::chrono::steady_clock::now() + LINGER;
            while (state_ == Phase::IDLE && std::chrono::steady_clock::now() < end) {
                std::this_thread::yield();
            }
        } while (!state_.compare_exchange_strong(expected, Phase::ENDED));
    }

    std::atomic<Phase> state_ = Phase::ENDED;
    const std::function<void()>* job_ = nullptr;
    std::exception_ptr failure_;
    std::thread thread_;
};

struct Team::Helpers {
    std::vector<Helper> each;
};

Team::Team(Index threads)
    : helpers_(new Helpers{
          std::vector<Helper>(static_cast<std::size_t>(std::max<Index>(threads - 1, 0)))}) {}

Team::~Team() = default;

void Team::run(Index most, const std::function<void()>& drain) const {
    const std::span helpers = std::span(helpers_->each)
                                  .first(static_cast<std::size_t>(
                                      std::clamp<Index>(most - 1, 0, std::ssize(helpers_->each))));
    for (Helper& helper : helpers) {
        helper.start(drain);
    }
    std::exception_ptr failure;
    try {
        drain();
    } catch (...) {
        failure = std::current_exception();
    }
    for (const Helper& helper : helpers) {
        const std::exception_ptr own = helper.wait();
        failure = failure ? failure : own;
    }
    if (failure) {
        std::rethrow_exception(failure);
    }
}

} // namespace fewbit
