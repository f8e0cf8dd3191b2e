"""The error that a loss takes from bisected paths, whose law is not quite exact."""

import math

import numpy as np

# From scripts/bisection_bias.py. At each H: the rise of the barrier that would change the loss as
# much as bisection does, at 1,024 steps and at 4,096. The rises are in millionths of the driver's
# deviation at the horizon, and are the largest among that script's problems with a loss over 4%.
_INDICES, _AT_1024_STEPS, _AT_4096_STEPS = np.transpose(
    [
        (0.25, 43, 122),
        (0.3, 52, 113),
        (0.4, 91, 122),
        (0.47, 75, 88),
        (0.6, 62, 68),
        (0.7, 38, 42),
        (0.8, 13, 15),
    ]
)
_SAFETY = 1.25
# A rare loss is more sensitive to the paths' variance. For a loss of Φ(-z), the rise was larger by
# about z² divided by this.
_TYPICAL_SQUARE = 1.5
_RAREST = 1e-300


def equivalent_rise(hurst: float, steps: int, loss: float) -> float:
    """A bound on the bias, as a rise of the barrier in deviations of the driver at the horizon.

    Each halving of the step adds to the bias, and later ones add less. So a straight line in the
    logarithm of the steps also bounds it on finer grids than were measured.
    """
    from scipy import special

    coarse, fine = (np.interp(hurst, _INDICES, row) for row in (_AT_1024_STEPS, _AT_4096_STEPS))
    rise = max(coarse + (fine - coarse) * math.log(steps / 1024, 4), coarse)
    rarity = special.ndtri(min(max(loss, _RAREST), 0.5)) ** 2 / _TYPICAL_SQUARE
    return float(1e-6 * _SAFETY * rise * max(rarity, 1.0))
