"""The tracking loop in NumPy, one block at a time: the twin of kernels/tracking/."""
