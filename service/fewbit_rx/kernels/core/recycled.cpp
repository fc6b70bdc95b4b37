#include "core/recycled.hpp"

#include <algorithm>
#include <mutex>
#include <new>
#include <thread>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace fewbit {
namespace {

constexpr std::size_t CACHE_LINE = 64;
constexpr std::size_t HUGE_PAGE = std::size_t{2} << 20U;
constexpr std::size_t SMALLEST_KEPT = std::size_t{64} << 10U; // malloc keeps less by itself
constexpr std::size_t MOST_WAITING_BLOCKS = 64;
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t MOST_WAITING_BYTES = 0; // so that the sanitizer sees each block's true end
#else
constexpr std::size_t MOST_WAITING_BYTES = std::size_t{256} << 20U; // 100 MHz on 64 antennas
#endif

struct Spare {
    void* memory;
    std::size_t capacity;
    std::thread::id user = std::this_thread::get_id();
};

std::align_val_t alignment_of(std::size_t bytes) {
    return std::align_val_t{bytes >= HUGE_PAGE ? HUGE_PAGE : CACHE_LINE};
}

class Pool {
  public:
    // One that fits without wasting half, or else null. This thread's own may still be in its
    // cache.
    Spare take(std::size_t bytes) {
        const std::scoped_lock held(lock_);
        const auto rank = [user = std::this_thread::get_id()](const Spare& spare) {
            return std::pair{spare.user != user, spare.capacity};
        };
        auto best = spares_.end();
        for (auto each = spares_.begin(); each != spares_.end(); ++each) {
            const bool fits = each->capacity >= bytes && each->capacity <= 2 * bytes;
            if (fits && (best == spares_.end() || rank(*each) <= rank(*best))) {
                best = each;
            }
        }
        if (best == spares_.end()) {
            return {nullptr, bytes};
        }
        const Spare found = *best;
        spares_.erase(best);
        bytes_ -= found.capacity;
        return found;
    }

    void give(Spare spare) {
        const std::scoped_lock held(lock_);
        spares_.push_back(spare);
        bytes_ += spare.capacity;
        while (bytes_ > MOST_WAITING_BYTES || spares_.size() > MOST_WAITING_BLOCKS) {
            const Spare oldest = spares_.front();
            spares_.erase(spares_.begin());
            bytes_ -= oldest.capacity;
            ::operator delete(oldest.memory, alignment_of(oldest.capacity));
        }
    }

  private:
    std::mutex lock_;
    std::vector<Spare> spares_;
    std::size_t bytes_ = 0;
};

// It is never destroyed, since a server's threads may still hold blocks when the process ends.
Pool& pool() {
    static Pool& only = *new Pool;
    return only;
}

} // namespace

Block::Block(std::size_t bytes) {
    const Spare spare = bytes < SMALLEST_KEPT ? Spare{nullptr, bytes} : pool().take(bytes);
    memory_ = spare.memory;
    capacity_ = spare.capacity;
    if (memory_ == nullptr) {
        memory_ = ::operator new(bytes, alignment_of(bytes));
#ifdef MADV_HUGEPAGE
        if (bytes >= HUGE_PAGE) {
            madvise(memory_, bytes, MADV_HUGEPAGE);
        }
#endif
    }
}

Block::~Block() {
    if (capacity_ < SMALLEST_KEPT) {
        ::operator delete(memory_, alignment_of(capacity_));
    } else {
        pool().give({memory_, capacity_});
    }
}

} // namespace fewbit
