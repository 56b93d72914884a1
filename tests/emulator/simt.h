// What a .cu file needs to compile for the host. runtime.cpp runs its threads as fibers.
#pragma once

#define __CUDACC__ 1
#define __global__ __attribute__((flatten, noinline))
#define __device__
#define __shared__
#define __forceinline__ inline __attribute__((always_inline))
#define __align__(n) __attribute__((aligned(n)))
#define __syncthreads() simt::barrier(__COUNTER__)
#define __ballot_sync(mask, vote) simt::ballot(mask, vote, __COUNTER__)
#define __shfl_xor_sync(mask, value, distance) simt::shuffle(mask, value, threadIdx.x ^ (distance), __COUNTER__)
#define __shfl_sync(mask, value, lane) simt::shuffle(mask, value, lane, __COUNTER__)
#define __syncwarp() (void)simt::ballot(0xffffffffu, false, __COUNTER__)

struct Dim3 {
    unsigned x, y, z;
};
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace simt {
void barrier(int place);
unsigned ballot(unsigned mask, bool vote, int place);
long long shuffle(unsigned mask, long long value, int lane, int place);

inline double shuffle(unsigned mask, double value, int lane, int place) {
    return __builtin_bit_cast(double, shuffle(mask, __builtin_bit_cast(long long, value), lane, place));
}
inline unsigned shuffle(unsigned mask, unsigned value, int lane, int place) {
    return (unsigned)shuffle(mask, (long long)value, lane, place);
}
inline int shuffle(unsigned mask, int value, int lane, int place) { return (int)shuffle(mask, (long long)value, lane, place); }

// A kernel's real parameter types, as NumPy names them; a star marks a pointer.
template <class T> struct Type;
template <> struct Type<unsigned char> { static constexpr const char* name = "uint8"; };
template <> struct Type<int> { static constexpr const char* name = "int32"; };
template <> struct Type<unsigned> { static constexpr const char* name = "uint32"; };
template <> struct Type<long long> { static constexpr const char* name = "int64"; };
template <> struct Type<unsigned long long> { static constexpr const char* name = "uint64"; };
template <> struct Type<double> { static constexpr const char* name = "float64"; };
template <class T> struct Type<const T> : Type<T> {};
template <class T> struct Parameter : Type<T> { static constexpr const char* mark = ""; };
template <class T> struct Parameter<T*> : Type<T> { static constexpr const char* mark = "*"; };
template <class T> struct Parameter<const T*> : Type<T> { static constexpr const char* mark = "const*"; };

template <class... Parameters>
const char* const* describe(void (*)(Parameters...)) {
    static const char* words[2 * sizeof...(Parameters) + 1];
    int count = 0;
    ((words[count++] = Parameter<Parameters>::mark, words[count++] = Parameter<Parameters>::name), ...);
    return words;
}

template <class T>
struct Argument {
    T value;
    explicit Argument(const unsigned long long* slot) { __builtin_memcpy(&value, slot, sizeof(T)); }
};

template <class... Parameters>
void call(void (*kernel)(Parameters...), const unsigned long long* slots) {
    struct InOrder {  // only braces fix the order in which the slots are taken
        InOrder(void (*kernel)(Parameters...), Parameters... values) { kernel(values...); }
    };
    InOrder{kernel, Argument<Parameters>(slots++).value...};
}
}  // namespace simt

void __threadfence();

// Only the overloads that every supported GPU has.
int atomicAdd(int* address, int amount);
unsigned atomicAdd(unsigned* address, unsigned amount);
unsigned long long atomicAdd(unsigned long long* address, unsigned long long amount);
int atomicCAS(int* address, int expected, int value);
unsigned long long atomicCAS(unsigned long long* address, unsigned long long expected, unsigned long long value);
int atomicExch(int* address, int value);
long long atomicMin(long long* address, long long value);
long long atomicMax(long long* address, long long value);

__forceinline__ int __ffs(int bits) { return __builtin_ffs(bits); }
__forceinline__ int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }
__forceinline__ double __dsqrt_rn(double x) { return __builtin_sqrt(x); }
extern "C" double floor(double) noexcept;
__forceinline__ int __popc(unsigned bits) { return __builtin_popcount(bits); }
__forceinline__ long long __double_as_longlong(double x) {
    union { double from; long long to; } both{x};
    return both.to;
}
__forceinline__ double __longlong_as_double(long long bits) {
    union { long long from; double to; } both{bits};
    return both.to;
}

#define SIMT_EXPORT(kernel)                                                                   \
    extern "C" void simt_call_##kernel(const unsigned long long* slots) { simt::call(kernel, slots); } \
    extern "C" const char* const* simt_describe_##kernel() { return simt::describe(kernel); }
