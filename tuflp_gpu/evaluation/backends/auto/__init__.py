"""Backend ``auto``: each call runs on the CPU or the GPU, whichever has been faster at its like."""
