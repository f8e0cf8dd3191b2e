"""The rule that tells a blow-up from a fast but continuous loss."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Floats
from .._model.drivers import step_size
from .._model.problem import Problem

# A continuous boundary moves about as far in a step as a particle does, or less.
SPEED = 6.0


@dataclass(frozen=True)
class Jump:
    """A blow-up: its time, its size in units of loss, and its step on the grid."""

    time: float
    size: float
    step: int


def time_grid(horizon: float, steps: int) -> Floats:
    return np.linspace(0.0, horizon, steps + 1)


def find_jumps(problem: Problem, loss: Floats, particles: int | None) -> tuple[Jump, ...]:
    """Runs of steps in each of which the boundary outruns the noise by SPEED.

    A finite system also has avalanches that vanish as it grows. Even critical ones
    have about n**(2/3) particles, so each step of a jump must absorb more.
    """
    steps = len(loss) - 1
    rise = np.diff(loss, prepend=0.0)
    fast = problem.alpha * rise > SPEED * step_size(problem.driver, problem.horizon, steps)
    if particles is not None:
        fast &= rise > particles ** (-1 / 3)
    if not fast.any():
        return ()
    times = time_grid(problem.horizon, steps)
    jumps = []
    for begin, end in np.flatnonzero(np.diff(fast, prepend=False, append=False)).reshape(-1, 2):
        step = int(begin + np.argmax(rise[begin:end]))
        size = loss[end - 1] - (loss[begin - 1] if begin else 0.0)
        jumps.append(Jump(float(times[step]), float(size), step))
    return tuple(jumps)


def largest(jumps: tuple[Jump, ...]) -> Jump | None:
    return max(jumps, key=lambda jump: jump.size, default=None)
