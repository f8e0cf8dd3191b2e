"""The benchmark and the paper's experiments: callers of the package."""
