// This folder's loops, compiled for AVX-512; see all.h.
#ifdef __x86_64__
#define TUFLP_ISA avx512
#define TUFLP_LANES 8
#define TUFLP_TARGET "avx512f,avx512bw,avx512dq,avx512vl,bmi,bmi2,popcnt"
#include "cpu/vector/all.h"
#endif
