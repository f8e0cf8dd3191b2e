"""kernels/cuda, launched through CuPy."""
