#include "core/recycled.hpp"

#include <algorithm>
#include <mutex>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace fewbit {
namespace {

constexpr std::size_t CACHE_LINE = 64;
constexpr std::size_t HUGE_PAGE = std::size_t{2} << 20U;
constexpr std::size_t MOST_WAITING_BLOCKS = 64;
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t MOST_WAITING_BYTES = 0; // so that the sanitizer sees each block's true end
#else
constexpr std::size_t MOST_WAITING_BYTES = std::size_t{192} << 20U; // 100 MHz on 64 antennas
#endif

struct Spare {
    void* memory;
    std::size_t capacity;
};

std::align_val_t alignment_of(std::size_t bytes) {
    return std::align_val_t{bytes >= HUGE_PAGE ? HUGE_PAGE : CACHE_LINE};
}

class Pool {
  public:
    // The smallest that fits without wasting half, and of those the last used. It may be null.
    Spare take(std::size_t bytes) {
        const std::scoped_lock held(lock_);
        auto best = spares_.end();
        for (auto each = spares_.begin(); each != spares_.end(); ++each) {
            const std::size_t most = best == spares_.end() ? 2 * bytes : best->capacity;
            if (each->capacity >= bytes && each->capacity <= most) {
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
    const Spare spare = pool().take(bytes);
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

Block::~Block() { pool().give({memory_, capacity_}); }

} // namespace fewbit
