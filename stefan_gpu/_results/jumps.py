"""The rules that tell a jump from a fast but continuous loss: see docs/methods/jump-rule.md."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.types import Absorbed, Floats, Mask
from .._model.feedback import Feedback
from .._model.problem import Problem, common_of, feedback_of, law_of, noise_of
from .cascades import Cascades, increments

# A continuous boundary moves about as far in a step as a particle does. One this much faster
# is in a blow-up, or close to one.
SPEED = 6.0
_NEARLY = 1.0  # One that is only this fast may still be in a small one.
SIGMAS = 3.0  # A critical avalanche of J particles grows by 3 sqrt(J) once in a million.
RUN_UP = 3  # steps on either side of an implicit jump that count as its part, if they are fast
STEEP = 0.05  # A step that loses more may hide a blow-up,
RESOLVED = 3.0  # unless that much loss moves the barrier by so many steps' noise.
MANY_SAMPLES = 1000  # So many positions are a sample with its own noise, and no row of atoms.
_PLAIN = 0.01  # A backlog that grows this much beyond its noise proves a supercritical density.
ROUNDING = 1e-6  # of the quantile table
_FAINT = 0.25  # of its noise: a conditional backlog that grows so much may be a blow-up
MORE_PATHS = -1  # in place of the steps needed, where no mesh would do


@dataclass(frozen=True)
class Jump:
    """A jump of the loss, as found on a time grid.

    On a grid the loss changes only in steps, so a rule must tell a jump from a fast but continuous
    rise. See :doc:`/methods/jump-rule`.

    Attributes
    ----------
    time : float
        The time of the jump. If it spans several steps, this is the time of the steepest.
    size : float
        The fraction of the particles that it absorbs. With linear feedback the boundary jumps by
        alpha times as much.
    step : int
        The index of `time` on the grid.

    See Also
    --------
    Run : Its ``jumps`` are of this class.
    Tree : Its ``jumps`` are of this class too.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=1.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> (jump,) = sg.donsker(problem, steps=400).jumps
    >>> print(f"{jump.size:.2f} at step {jump.step}, where t = {jump.time:.4f}")
    0.78 at step 191, where t = 0.0096
    """

    time: float
    size: float
    step: int


class Verdict(NamedTuple):
    jumps: tuple[Jump, ...] = ()
    steps_needed: int = 0  # to tell whether there is another: 0 if this mesh can, or MORE_PATHS


class _Curve:
    """A loss curve, with what the rules measure of each step. All is in units of loss."""

    def __init__(
        self,
        problem: Problem,
        loss: Floats,
        particles: float,
        common: Floats | None,
        paths: int = 0,
        times: Floats | None = None,
    ) -> None:
        self.problem, self.loss, self._common, self.times = problem, loss, common, times
        self.steps = len(loss) - 1
        samples = law_of(problem).positions
        if samples is not None and len(samples) >= MANY_SAMPLES:
            particles = min(particles, len(samples))
        self._particles, self.paths = particles, paths
        self.rise = increments(loss)
        self.large = self.rise > particles ** (-1 / 3)  # Smaller avalanches vanish as n grows.

    @cached_property
    def feedback(self) -> Feedback:
        """As it acts when each step begins."""
        return feedback_of(self.problem).tangent(self.loss - self.rise)

    @cached_property
    def scatter(self) -> Floats:
        """The most that sampling noise lets a backlog grow."""
        scatter = SIGMAS * np.sqrt(np.abs(self.rise) / self._particles) + 1e-12
        law, noise = law_of(self.problem), noise_of(self.problem)
        if not (self.paths and noise.has_law and law.positions is None):
            return scatter
        # Two paths' masses differ by no more than what lies within the spread of Z, at each end.
        between = 2 * law.table.most_mass(noise.deviation(self.problem.horizon))
        return scatter.clip(max=SIGMAS * between / math.sqrt(self.paths) + 2 * law.table_error)

    @cached_property
    def noise(self) -> Any:
        """The loss that moves the barrier as far as a step's noise moves a particle."""
        if self.times is None:
            return self.feedback.loss_to_move(_step_noise(self.problem, self.steps))
        lengths, noise = np.diff(self.times), noise_of(self.problem)
        deviations = noise.deviation(1.0) * np.append(lengths[0], lengths) ** noise.hurst
        return self.feedback.loss_to_move(deviations)

    @cached_property
    def drift(self) -> Any:
        """Likewise for a step's drift. That of given paths is unknown, and NaN."""
        problem = self.problem
        return self.feedback.loss_to_move(
            abs(noise_of(problem).drift) * problem.horizon / self.steps
        )

    @cached_property
    def fall(self) -> Floats:
        """Likewise for what the common path falls, and what a delay brings in from the past."""
        pushed = increments(feedback_of(self.problem).delayed(self.loss))
        if self._common is not None:
            pushed -= np.minimum(increments(self._common), 0)
        return self.feedback.loss_to_move(pushed)

    @cached_property
    def pace(self) -> Floats:
        """The most that a step can leave behind the barrier, if the density is subcritical."""
        return self.noise + self.fall

    @cached_property
    def fast(self) -> Mask:
        return self.large & (self.rise > SPEED * self.pace)


def judge(
    problem: Problem,
    loss: Floats,
    particles: float,
    scheme: str,
    cascades: Cascades | None,
    common: Floats | None = None,
    paths: int = 0,
    times: Floats | None = None,
) -> Verdict:
    """`particles` is infinite where there is no sampling noise. With X_0 integrated out, it is
    as many as would be as noisy as the `paths`.

    Without `cascades`, as for replicates of format 1, speed alone decides. `times` are those of an
    uneven grid. A jump's time is then still given as if the steps were even.
    """
    curve = _Curve(problem, loss, particles, common, paths, times)
    if _is_plainly_calm(curve, cascades):
        return Verdict()
    if not _is_plainly_supercritical(curve, cascades):
        if _has_critical_plateau(problem):
            cascades = None
        elif _law_is_too_thin(problem):
            return Verdict()

    if scheme == "explicit":
        blows_up, members = curve.fast & _explicit_backlog_grows(curve), curve.fast
    elif cascades is None:
        blows_up = members = curve.fast
    else:
        blows_up = _backlog_grows(curve, cascades) | _backlog_doubles_at_speed(curve, cascades)
        members = blows_up | (curve.fast & _near(blows_up))
    needed = _steps_to_tell(curve, blows_up)
    if not needed and not blows_up.any() and _backlog_may_grow(curve, cascades):
        needed = MORE_PATHS
    return Verdict(_jumps(curve, blows_up, members), needed)


def with_large_steps(absorbed: Absorbed, particles: float) -> list[int]:
    """The rows that are worth judging: in the others no step is more than an avalanche."""
    large = particles ** (2 / 3) * (1 - ROUNDING)
    rows = np.flatnonzero(absorbed[:, -1] > large)  # Counts never fall.
    steepest = np.maximum(absorbed[rows, 0], np.diff(absorbed[rows]).max(axis=1))
    return rows[steepest > large].tolist()


def _law_is_too_thin(problem: Problem) -> bool:
    """Rule 1: a density that stays under the critical one, or only touches it, has no jump."""
    return criticality(problem) < 1 + ROUNDING


def _backlog_grows(curve: _Curve, cascades: Cascades) -> Mask:
    """Rule 2: the backlog grows by more than its noise, or starts that much too high."""
    grows = np.zeros(curve.steps + 1, bool)
    for step, (trigger, growth) in cascades.items():
        overrun = trigger - curve.pace[step] if step else 0.0
        grows[step] = max(growth, overrun) > curve.scatter[step]
    return grows & curve.large


def _backlog_doubles_at_speed(curve: _Curve, cascades: Cascades) -> Mask:
    """Rule 3: the backlog doubles in a fast step, whose speed no push explains."""
    doubles = np.zeros(curve.steps + 1, bool)
    for step, (trigger, growth) in cascades.items():
        doubles[step] = growth > trigger
    push = curve.drift if common_of(curve.problem).is_random else curve.drift + curve.fall
    is_pushed = 2 * push > curve.pace  # Any dense law amplifies a push.
    return doubles & curve.fast & ~is_pushed


def _steps_to_tell(curve: _Curve, blows_up: Mask) -> int:
    """Rule 4: a steep step of a coarse mesh may hide a blow-up. Gives the steps that would do."""
    problem = curve.problem
    if np.asarray(RESOLVED * curve.noise <= STEEP).all():
        return 0
    steep = _stretches(curve.large & (curve.rise > STEEP))
    unexplained = [begin for begin, end in steep if not blows_up[begin:end].any()]
    if not unexplained:
        return 0
    earlier = max(unexplained[0] - 2, 0)
    shortly_before = earlier * problem.horizon / curve.steps
    if curve.times is not None:
        shortly_before = float(curve.times[earlier])
    steepest = feedback_of(problem).steepest(curve.loss[unexplained[-1]])
    if not _may_be_steeply_supercritical(problem, steepest, shortly_before):
        return 0
    steps, allowed = curve.steps, steepest.distance(STEEP) / RESOLVED
    while steps <= checks.MAX_STEPS and _step_noise(problem, steps) > allowed:
        steps *= 2
    return steps if steps > curve.steps else 0


def _backlog_may_grow(curve: _Curve, cascades: Cascades | None) -> bool:
    """Rule 4 for few paths, which stand for a limit that either jumps or does not."""
    return bool(curve.paths) and any(
        curve.rise[step] > STEEP and cascade.growth > _FAINT * curve.scatter[step]
        for step, cascade in (cascades or {}).items()
    )


def _explicit_backlog_grows(curve: _Curve) -> Mask:
    """Rule 2 for the explicit scheme, whose backlog is its next step's loss."""
    problem = curve.problem
    own_step = noise_of(problem).step_size(problem.horizon, curve.steps)
    push = np.fmin(curve.drift, curve.feedback.loss_to_move(own_step)) + curve.fall
    backlog = curve.rise - np.cumsum(np.roll(push, 1))  # What a push adds is no growth.
    return backlog - np.minimum.accumulate(backlog) > curve.scatter


def _is_plainly_calm(curve: _Curve, cascades: Cascades | None) -> bool:
    """Plain cases need no table of the law, which a tree would otherwise never build."""
    if not (curve.large.any() and feedback_of(curve.problem).acts_at_once):
        return True
    return not cascades and bool((curve.rise <= np.minimum(SPEED * curve.noise, STEEP)).all())


def _is_plainly_supercritical(curve: _Curve, cascades: Cascades | None) -> bool:
    followed = (cascades or {}).items()
    return any(cascade.growth >= curve.scatter[step] + _PLAIN for step, cascade in followed)


def is_nearly_a_jump(problem: Problem, loss: Floats, times: Floats | None = None) -> bool:
    """Whether the boundary outruns the noise in some step, in a law that is dense enough."""
    curve = _Curve(problem, loss, math.inf, None, times=times)
    if not feedback_of(problem).acts_at_once or _law_is_too_thin(problem):
        return False
    return bool((curve.rise > _NEARLY * curve.pace)[1:].any())


def criticality(problem: Problem, feedback: Feedback | None = None) -> float:
    """The gain at the initial density's peak. Noise only lowers a peak, and a blow-up needs 1."""
    feedback = feedback or feedback_of(problem)
    if not feedback.acts_at_once:
        return 0.0
    return feedback.steepest().gain(law_of(problem).table.peak_density(ROUNDING))


def _has_critical_plateau(problem: Problem) -> bool:
    """There the backlog stands still and yet the boundary leaps, so speed alone must decide."""
    plateau = feedback_of(problem).steepest().gain(law_of(problem).table.peak_density(2 * STEEP))
    return _law_is_too_thin(problem) and plateau > 1 - 1e-9


def _may_be_steeply_supercritical(problem: Problem, feedback: Feedback, time: float) -> bool:
    """Whether the law, spread by the noise up to this time, can have a steep blow-up."""
    densest = law_of(problem).table.most_mass(feedback.distance(STEEP))
    width = math.sqrt(2 * math.pi) * noise_of(problem).deviation(time)  # of a spread point mass
    return densest >= STEEP * (1 - 1e-9) and feedback.distance(1.0) > width


def _step_noise(problem: Problem, steps: int) -> float:
    own = noise_of(problem).step_size(problem.horizon, steps)
    return math.hypot(own, common_of(problem).step_size(steps))


def _near(chosen: Mask) -> Mask:
    near = np.zeros(len(chosen), bool)
    for step in chosen.nonzero()[0].tolist():
        near[max(step - RUN_UP, 0) : step + RUN_UP + 1] = True
    return near


def _stretches(chosen: Mask) -> list[list[int]]:
    """Return the first step of each run of chosen steps, and the step after its last."""
    padded = np.zeros(len(chosen) + 2, bool)
    padded[1:-1] = chosen
    return (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2).tolist()


def _jumps(curve: _Curve, blows_up: Mask, members: Mask) -> tuple[Jump, ...]:
    """One for each stretch of member steps that holds a blow-up."""
    jumps = []
    for begin, end in _stretches(members):
        if blows_up[begin:end].any():
            step = begin + int(curve.rise[begin:end].argmax())
            size = curve.loss[end - 1] - (curve.loss[begin - 1] if begin else 0.0)
            horizon = curve.problem.horizon
            # This rounds as `time_grid` does, without making the whole grid.
            time = horizon if step == curve.steps else step * (horizon / curve.steps)
            jumps.append(Jump(float(time), float(size), step))
    return tuple(jumps)


def largest(jumps: tuple[Jump, ...]) -> Jump | None:
    return max(jumps, key=lambda jump: jump.size, default=None)
