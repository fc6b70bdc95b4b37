// The build asks this too, when it is to compile only what its own machine runs.
#pragma once

#include <string>
#include <vector>

namespace fewbit {

// Those that this CPU and system can run, fastest first.
inline std::vector<std::string> instruction_sets() {
    std::vector<std::string> sets;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
            __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq")) {
            sets.emplace_back("avx512");
        }
        sets.emplace_back("avx2");
    }
#endif
#ifdef __ARM_NEON
    sets.emplace_back("neon");
#else
    sets.emplace_back("baseline");
#endif
    return sets;
}

} // namespace fewbit
