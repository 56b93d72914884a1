// This folder's loops, compiled for any processor; see all.h.
#define TUFLP_ISA portable
#define TUFLP_LANES 2
#include "cpu/vector/all.h"
