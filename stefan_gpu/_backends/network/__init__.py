"""A network as the kernels see it. Each backend has a module of its own that solves one."""
