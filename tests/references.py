"""Known answers, and the problems that they belong to. L is the absorbed fraction."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize, stats

import stefan_gpu as sg


@cache
def _example(shape):
    return sg.Problem(1.5, stats.gamma(shape, scale=1 / 3), 0.02)


def example(alpha=1.5, shape=2, **changes):
    """The paper's example."""
    return replace(_example(shape), alpha=alpha, **changes)


# In continuous time, from the first-passage integral equation, stable over three meshes.
# (Gamma shape, alpha): jump time, L before, L after, L at the horizon.
CONTINUOUS = {
    (2, 0.5): (None, None, None, 0.075642),
    (2, 1.5): (0.009344, 0.133, 0.91429, 0.932007),
    (1.5, 1.5): (0.000144, 0.019, 0.96639, 0.975219),
    (1.25, 1.5): (1.6e-7, 0.001, 0.97957, 0.985020),
}

# On the grid with infinitely many particles, by quadrature to 1e-5. (alpha, steps): implicit
# L_T, jump step, explicit L_T, error against continuous time with the barrier raised.
TIME_STEPPING = {
    (0.5, 100): (0.06834, None, 0.06742, 2.4e-4),
    (0.5, 400): (0.07185, None, 0.07161, 6e-5),
    (1.5, 100): (0.92813, 57, 0.92126, 6.4e-4),
    (1.5, 400): (0.93006, 208, 0.92833, 2.2e-4),
}
QUADRATURE_ERROR = 1e-5
N_VARIANCE = {0.5: 0.11, 1.5: 0.15}  # n * Var L_T with iid sampling

# The paper's Table 1, for N = 100, 200, ..., 3200. alpha: mean and largest iterations.
TABLE_1 = {
    0.5: ([1.0200, 1.0150, 1.0125, 1.0088, 1.0063, 1.0047], [2, 2, 2, 2, 2, 2]),
    1.5: ([1.2800, 1.1800, 1.1175, 1.0775, 1.0513, 1.0341], [16, 18, 20, 20, 22, 23]),
}

# Counter, key and output of Philox4x32-10, as published with Random123.
PHILOX = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def _travelling_wave():
    """The density (1 - exp(-2x)) / 2, cut where its mass is 1."""
    end = optimize.brentq(lambda x: (x + np.expm1(-2 * x) / 2) / 2 - 1, 1, 5)
    x = np.linspace(0, end, 20_001)
    return sg.Problem(2.0, sg.TabulatedDensity(x, -np.expm1(-2 * x) / 2), 0.1)


# Each problem with its exact L_t.
CLOSED_FORMS = {
    "no feedback": (sg.Problem(0.0, 1.0, 1.0), lambda t: 2 * stats.norm.cdf(-1 / np.sqrt(t))),
    "Neumann": (sg.Problem(1.0, stats.uniform(0, 2), 0.04), lambda t: 0.612003 * np.sqrt(t)),
    "travelling wave": (_travelling_wave(), lambda t: t / 2),
}


def fractional_covariance(times, hurst):
    s, t = np.meshgrid(times, times)
    return (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2


FOUR_SIGMA = 6.3e-5  # as a p-value


def fractional_example(hurst, alpha=0.5, method="circulant", **changes):
    """Z has the example's spread at the horizon 1."""
    driver = sg.FractionalBrownian(hurst, 0.02**0.5, method=method)
    return example(alpha, **{"horizon": 1.0, "driver": driver} | changes)


# In continuous time, from an independent sampler with X_0 integrated out and a corrected
# barrier. H: L_T for alpha = 0.5 and the jump time for alpha = 1.5, each with its margin.
FRACTIONAL = {0.3: ((0.172, 0.001), (0.045, 0.001)), 0.7: ((0.0476, 0.0001), (0.815, 0.003))}
# The mean overshoot from maxima on nested grids of an interval, good to about 2%.
OVERSHOOT = {0.2: 1.52, 0.3: 1.04, 0.4: 0.76, 0.6: 0.45, 0.7: 0.34}

# (H, alpha): the final loss and the jump's time, each with its error. They are from long
# conditional runs with the corrected barrier, extrapolated.
FRACTIONAL_LIMITS = {
    (0.3, 0.5): ((0.17256, 1e-4), None),
    (0.3, 1.5): ((0.95066, 3e-5), (0.0451, 4e-4)),
    (0.7, 0.5): ((0.047575, 2e-5), None),
    (0.7, 1.5): ((0.91778, 3e-5), (0.8165, 1e-3)),
}

_BETA = stats.make_distribution(stats.beta)(a=3, b=3)
_TWO_BUMPS = stats.Mixture([0.25 * _BETA, 0.3 * _BETA + 0.45], weights=[0.3, 0.7])
# From an independent march of the integral equation by arc length, extrapolated from three meshes:
# the problem, each jump's time and the loss after it, and the final loss. All are good to 3e-7.
LIMITS = {
    "calm": (example(0.5), [], 0.07564157),
    "blow-up": (example(), [(0.0093439, 0.9142912)], 0.9320073),
    "wave": (example(common=lambda t: 0.03 * np.sin(300 * t)), [(0.0110641, 0.915285)], 0.9345726),
    "point": (sg.Problem(0.1, 0.25, 0.1), [], 0.4870328),
    "point's jump": (sg.Problem(0.5, 0.25, 0.1), [(0.0246155, 0.897244)], 0.9855980),
    "two jumps": (
        sg.Problem(1.0, _TWO_BUMPS, 0.03),
        [(0.0025102, 0.298540), (0.0252595, 0.993099)],
        0.9968003,
    ),
}
LIMIT_ERROR = 3e-7
