"""The CUDA backend: CuPy raw kernels over data that stays on the device."""
