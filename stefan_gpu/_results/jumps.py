"""The rule that tells a blow-up from a fast but continuous loss. docs/model.md explains it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.types import Floats, Mask
from .._model.problem import Problem, common_of, law_of, noise_of, time_grid
from .cascades import Cascades

# A continuous boundary moves about as far in a step as a particle does. One this much faster
# is in a blow-up, or close to one.
_SPEED = 6.0
_SIGMAS = 3.0  # A critical avalanche of J particles grows by 3 sqrt(J) once in a million.
_RUN_UP = 3  # steps on either side of an implicit jump that count as its part, if they are fast
# A step that loses more than _STEEP may hide a blow-up, unless that much loss moves the barrier
# _RESOLVED steps' noise.
_STEEP, _RESOLVED = 0.05, 3.0
_MANY_SAMPLES = 1000  # So many positions are a sample with its own noise, and no row of atoms.
_PLAIN = 0.01  # A backlog that grows this much beyond its noise proves a supercritical density.
_ROUNDING = 1e-6  # of the quantile table


@dataclass(frozen=True)
class Jump:
    """A blow-up: its time, its size in units of loss, and its step on the grid."""

    time: float
    size: float
    step: int


class Verdict(NamedTuple):
    jumps: tuple[Jump, ...] = ()
    steps_needed: int = 0  # to tell whether there is another, or 0 if this mesh can


def criticality(problem: Problem) -> float:
    """alpha times the initial density's peak. Noise only lowers a peak, and a blow-up needs 1."""
    return problem.alpha * law_of(problem).table.peak_density(_ROUNDING) if problem.alpha else 0.0


def _has_critical_plateau(problem: Problem) -> bool:
    """There the backlog stands still, and yet the boundary leaps."""
    plateau = problem.alpha * law_of(problem).table.peak_density(_STEEP * 2)
    return criticality(problem) < 1 + _ROUNDING and plateau > 1 - 1e-9


def _drift_of(problem: Problem, steps: int) -> float:
    """How far the drift moves a particle in a step. That of given paths is unknown."""
    return abs(noise_of(problem).drift) * problem.horizon / steps


def judge(
    problem: Problem,
    loss: Floats,
    particles: float,
    scheme: str,
    cascades: Cascades | None,
    common: Floats | None = None,
) -> Verdict:
    """`particles` is infinite where there is no sampling noise.

    Without `cascades`, as for replicates of format 1, speed alone decides.
    """
    rise = np.diff(loss, prepend=0.0)
    samples = law_of(problem).positions
    if samples is not None and len(samples) >= _MANY_SAMPLES:
        particles = min(particles, len(samples))
    large = rise > particles ** (-1 / 3)
    if not (problem.alpha and large.any()):
        return Verdict()
    # The loss that moves the barrier as far as a step moves a particle.
    noise = _step_noise(problem, len(loss) - 1) / problem.alpha
    fall = 0.0 if common is None else -np.diff(common, prepend=0.0).clip(max=0) / problem.alpha
    pace = np.broadcast_to(noise + fall, len(loss))
    # Plain cases need no table of the law, which a tree would otherwise never build.
    if not cascades and rise.max() <= min(_SPEED * noise, _STEEP):
        return Verdict()
    if all(
        growth < _scatter(rise[k], particles) + _PLAIN
        for k, (_, growth) in (cascades or {}).items()
    ):
        if _has_critical_plateau(problem):
            cascades = None
        elif criticality(problem) < 1 + _ROUNDING:
            return Verdict()
    fast = large & (rise > _SPEED * pace)
    if scheme == "explicit":
        fed, members = (
            fast & (_explicit_growth(problem, rise, fall) > _scatter(rise, particles)),
            fast,
        )
    elif cascades is None:
        fed = members = fast
    else:
        fed = np.zeros(len(loss), bool)
        # Speed is evidence too, unless it comes from a drift, which any dense law amplifies.
        push = _drift_of(problem, len(loss) - 1) / problem.alpha
        telling = fast & ~(2 * (push + fall * common_of(problem).is_given) > pace)
        for step, (seed, growth) in cascades.items():
            overrun = (
                seed - pace[step] if step else 0.0
            )  # No subcritical density leaves more behind.
            clear = max(growth, overrun) > _scatter(rise[step], particles)
            fed[step] = large[step] and (clear or (telling[step] and growth > seed))
        members = fed | (fast & np.convolve(fed, np.ones(2 * _RUN_UP + 1, bool))[_RUN_UP:-_RUN_UP])

    times, jumps = time_grid(problem.horizon, len(loss) - 1), []
    for begin, end in _stretches(members):
        if fed[begin:end].any():
            step = int(begin + np.argmax(rise[begin:end]))
            size = loss[end - 1] - (loss[begin - 1] if begin else 0.0)
            jumps.append(Jump(float(times[step]), float(size), step))
    steep = _stretches(large & (rise > _STEEP)) if _RESOLVED * noise > _STEEP else []
    open_steps = [begin for begin, end in steep if not fed[begin:end].any()]
    if open_steps and _may_hide_one(problem, times[max(open_steps[0] - 2, 0)]):
        return Verdict(tuple(jumps), _steps_needed(problem, len(loss) - 1))
    return Verdict(tuple(jumps))


def _scatter(rise: Any, particles: float) -> Any:
    return _SIGMAS * np.sqrt(np.abs(rise) / particles) + 1e-12


def _step_noise(problem: Problem, steps: int) -> float:
    own = noise_of(problem).step_size(problem.horizon, steps)
    return math.hypot(own, common_of(problem).step_size(steps))


def _stretches(chosen: Mask) -> list[list[int]]:
    return np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist()


def _explicit_growth(problem: Problem, rise: Floats, fall: Any) -> Floats:
    """The explicit scheme's backlog is its next step's loss. What a push adds is no growth."""
    steps = len(rise) - 1
    push = np.fmin(_drift_of(problem, steps), noise_of(problem).step_size(problem.horizon, steps))
    backlog = rise - np.cumsum(np.roll(np.broadcast_to(push / problem.alpha + fall, steps + 1), 1))
    return backlog - np.minimum.accumulate(backlog)


def _may_hide_one(problem: Problem, time: float) -> bool:
    """Whether the law, spread by the noise up to this time, can have a steep blow-up."""
    spread = noise_of(problem).deviation(time)
    dense = law_of(problem).table.most_mass(problem.alpha * _STEEP) >= _STEEP * (1 - 1e-9)
    return dense and problem.alpha > math.sqrt(2 * math.pi) * spread


def _steps_needed(problem: Problem, steps: int) -> int:
    allowed = problem.alpha * _STEEP / _RESOLVED
    while steps <= checks.MAX_STEPS and _step_noise(problem, steps) > allowed:
        steps *= 2
    return steps


def coarse_mesh(steps: int, needed: int, what: str) -> tuple[str, ...]:
    """The note for a result whose verdict needs more steps, if it does."""
    remedy = f"{needed:,} steps would do, as would a shorter horizon"
    if needed > checks.MAX_STEPS:
        remedy = f"no mesh of up to {checks.MAX_STEPS:,} steps would do, so shorten the horizon"
    return (f"{steps:,} steps are too coarse to tell {what}: {remedy}",) if needed else ()


def largest(jumps: tuple[Jump, ...]) -> Jump | None:
    return max(jumps, key=lambda jump: jump.size, default=None)
