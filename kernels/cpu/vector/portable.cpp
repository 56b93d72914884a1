#define TUFLP_ISA portable
#define TUFLP_LANES 2
#include "cpu/vector/all.h"
