// Compiles one piece of code for each instruction set, and picks among them at run time.
#pragma once
#include <string>
#include <vector>

namespace tuflp {

enum class Isa { kPortable, kAvx2, kAvx512 };

// The body is told the instruction set's widest vector, as Vector<bytes>::type.
template <int kBytes>
struct Vector {
    typedef unsigned long long type __attribute__((vector_size(kBytes), may_alias));
};

// `flatten` pulls the whole call tree into the function that carries the target. Building files
// with different flags instead would let the linker hand AVX code to a machine without it.
template <class Body>
__attribute__((flatten, noinline)) void run_portable(const Body& body) { body(Vector<16>()); }

#if defined(__x86_64__)

template <class Body>
__attribute__((flatten, noinline, target("avx2,bmi,bmi2,popcnt")))
void run_avx2(const Body& body) { body(Vector<32>()); }

template <class Body>
__attribute__((flatten, noinline, target("avx512f,avx512bw,avx512dq,avx512vl,bmi,bmi2,popcnt")))
void run_avx512(const Body& body) { body(Vector<64>()); }

template <class Body>
void run_with(Isa isa, const Body& body) {
    if (isa == Isa::kAvx512) return run_avx512(body);
    if (isa == Isa::kAvx2) return run_avx2(body);
    run_portable(body);
}

// The names of what this processor runs, indexed by Isa.
inline std::vector<std::string> instruction_sets() {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2")) return {"portable"};
    if (!__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("avx512dq") ||
        !__builtin_cpu_supports("avx512vl")) return {"portable", "avx2"};
    return {"portable", "avx2", "avx512"};
}

#else

template <class Body>
void run_with(Isa, const Body& body) { run_portable(body); }

inline std::vector<std::string> instruction_sets() { return {"portable"}; }

#endif

}  // namespace tuflp
