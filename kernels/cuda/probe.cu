// The smallest proof that the driver, the compiler and the device work together.
extern "C" __global__ void probe(int* answers) { answers[threadIdx.x] = 3 * threadIdx.x + 1; }
