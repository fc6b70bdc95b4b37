// Denormal numbers can make a kernel thirty times slower, and carry nothing that it needs.
#pragma once

#include <cstdint>

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace fewbit {

// Flushes denormals to zero on this thread while it lives, then restores the caller's flags.
class FlushedDenormals {
  public:
    FlushedDenormals() { write(saved_ | FLUSH); }
    ~FlushedDenormals() { write(saved_); }
    FlushedDenormals(const FlushedDenormals&) = delete;
    FlushedDenormals& operator=(const FlushedDenormals&) = delete;

  private:
#ifdef __SSE2__
    using Flags = unsigned;
    static constexpr Flags FLUSH = 0x8040; // MXCSR's FTZ and DAZ
    static Flags read() { return _mm_getcsr(); }
    static void write(Flags flags) { _mm_setcsr(flags); }
#elif defined(__aarch64__)
    using Flags = std::uint64_t;
    static constexpr Flags FLUSH = 1U << 24U; // FPCR's FZ
    static Flags read() {
        Flags flags = 0;
        asm volatile("mrs %0, fpcr" : "=r"(flags));
        return flags;
    }
    static void write(Flags flags) { asm volatile("msr fpcr, %0" : : "r"(flags) : "memory"); }
#else
    using Flags = unsigned;
    static constexpr Flags FLUSH = 0;
    static Flags read() { return 0; }
    static void write(Flags /*flags*/) {}
#endif
    Flags saved_ = read();
};

} // namespace fewbit
