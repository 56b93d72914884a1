"""The NumPy backend: the readable statement of what the kernels compute."""
