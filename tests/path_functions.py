"""Functions for `sg.Sampler`."""

import numpy as np


def from_steps(steps):
    return np.c_[np.zeros(len(steps)), steps.cumsum(axis=1)]


def brownian(rng, paths, times, volatility=1.0):
    deviations = volatility * np.sqrt(np.diff(times))
    return from_steps(rng.standard_normal((paths, len(times) - 1)) * deviations)


def cauchy(rng, paths, times):
    return from_steps(rng.standard_cauchy((paths, len(times) - 1)) * np.diff(times))


class Counted:
    """Counts the paths that a function is asked for."""

    def __init__(self, function):
        self.function, self.paths = function, 0

    def __call__(self, rng, paths, times):
        self.paths += paths
        return self.function(rng, paths, times)
