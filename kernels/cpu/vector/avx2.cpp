// This folder's loops, compiled for AVX2; see all.h.
#ifdef __x86_64__
#define TUFLP_ISA avx2
#define TUFLP_LANES 4
#define TUFLP_TARGET "avx2,bmi,bmi2,popcnt"
#include "cpu/vector/all.h"
#endif
