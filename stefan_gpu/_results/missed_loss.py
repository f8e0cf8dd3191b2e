"""The note for a grid whose steps are longer than the time in which the loss happens."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import ParameterError
from .._model import bounds
from .._model.problem import Model, Problem, common_of, noise_of

# A path without a drift that has hit 0 ends below it with probability 1/2. So even one step sees
# half of its loss, and the note is for a grid that is off by more than this factor.
_FAR_OFF = 2
# That needs a barrier that recedes. While it recedes by less than this many deviations in the first
# step, the bounds are not even computed, so most runs pay nothing for the check.
_RECEDING = 0.25
# The root of a share of n independent draws has a standard error of at most 1 / (2 sqrt(n)).
_STANDARD_ERRORS = 5
_NEGLIGIBLE = 1e-6  # A smaller loss may lie in the part of a law that its table leaves out.
_SHARES_OF_THE_HORIZON = 2.0 ** np.arange(-80, 0.5, 0.5)  # at which the bounds read the barrier


def missed_loss(
    problem: Model, steps: int, absorbed: ArrayLike, particles: int | None
) -> tuple[str, ...]:
    """The note for a final loss that is far outside the bounds on the loss in continuous time.

    `absorbed` has the final count of each replicate. For a tree, which has no particles and so no
    sampling error, it is the final loss itself. A grid usually loses too little. A tree may also
    lose too much, since its lowest node then holds most of the initial law.
    """
    if not isinstance(problem, Problem) or not _recedes_within_a_step(problem, steps):
        return ()
    times, is_random = problem.horizon * _SHARES_OF_THE_HORIZON, common_of(problem).is_random
    loss = float(np.mean(np.asarray(absorbed))) / (particles or 1)
    # The particles of a replicate share a random common path, and so count as one draw.
    draws = np.size(absorbed) * (1 if is_random else particles or math.inf)
    root = math.sqrt(max(loss, 0.0)) + _STANDARD_ERRORS / (2 * math.sqrt(draws))
    try:
        # A finite system may by chance escape a cascade of the limit, so feedback is left out.
        least = float(bounds.least_losses_without_feedback(problem, times)[-1])
        most = bounds.most_loss(problem, times) if particles is None else 1.0
    except ParameterError:  # A function of time may be defined on the run's grid alone.
        return ()
    if _FAR_OFF * root**2 + _NEGLIGIBLE < least:
        fault = f"miss much of the loss, which in continuous time is at least {least:.2g}"
    elif loss > _FAR_OFF * most + _NEGLIGIBLE or 1 - most > _FAR_OFF * (1 - loss) + _NEGLIGIBLE:
        fault = f"overstate the loss, which in continuous time is at most {most:.2g}"
    else:
        return ()
    solver = "solve for one common path" if is_random else "solve, which chooses its own steps"
    return (f"{steps:,} steps {fault}: use more steps, a shorter horizon, or {solver}",)


def _recedes_within_a_step(problem: Problem, steps: int) -> bool:
    noise, step = noise_of(problem), problem.horizon / steps
    if not noise.has_law:
        return False
    retreat = noise.drift * step + common_of(problem).on_grid(steps)[1]
    return bool(retreat > _RECEDING * noise.deviation(step))
