"""Private: numerical kernels on plain tensors. Each numba kernel has a plain-torch twin for other devices."""
