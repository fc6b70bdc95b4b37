// Large arrays whose memory is used again. Fresh pages would cost a fifth of a slot's time.
#pragma once

#include "core/lanes.hpp"

namespace fewbit {

// Aligned for vectors, and not cleared. When it ends, its memory waits for the next block of about
// its size, as long as all that waits stays within a bound.
class Block {
  public:
    explicit Block(std::size_t bytes);
    ~Block();
    Block(const Block&) = delete;
    Block& operator=(const Block&) = delete;

    [[nodiscard]] void* data() const { return memory_; }

  private:
    void* memory_ = nullptr;
    std::size_t capacity_;
};

template <class Value> class Recycled {
  public:
    explicit Recycled(Index size) : block_(sizeof(Value) * static_cast<std::size_t>(size)) {}
    [[nodiscard]] Value* data() const { return static_cast<Value*>(block_.data()); }
    Value& operator[](Index index) const { return data()[index]; }

  private:
    Block block_;
};

} // namespace fewbit
