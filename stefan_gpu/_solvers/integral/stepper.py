"""Steps from the time 0 to the horizon, on panels that adapt to one tolerance.

The loss is continuous on each panel. Between panels it may *leap*: at the start, at a shock, and
where the panels stall before a blow-up. A leap resolves the cascade in the law of the survivors,
and the panels then start again from what is left of that law.
"""

import math
from contextlib import suppress

import numpy as np

from ..._base.progress import Meter, silent
from ..._base.types import Floats
from . import retreat
from .accuracy import NEGLIGIBLE_SHARE, ROUNDING, Accuracy, gain_errors
from .budget import Budget, OutOfBudget
from .cascade import Cascade, cascade
from .collocation import Response, solved_gains
from .inputs import Inputs
from .measure import Measure
from .panels import DEGREE, NODES, Panel, PiecewisePolynomial
from .path import Break
from .population import Population
from .solution import NO_MASS, BlowUp, Solution, Views
from .step_control import StepControl, resolution
from .trend import Trend, standstill

# Newton's method stops at a correction of this share of the allowed error. It converges
# quadratically, so the error that remains is far smaller.
_NEWTON_SHARE = 0.5
# The law of the survivors is fitted to this share of the tolerance, since it may be fitted often.
_FIT_SHARE = 1e-3
# Fitting it costs about as much as summing over this many panels does in as many further panels.
_LONGEST_PAST = 64
# With an unbounded feedback it is also fitted once this many times the surviving mass has been
# absorbed, because the equations round in proportion to the absorbed mass.
_MOST_DEPLETION = 1e3
# A cascade is set off with the barrier raised by this many deviations of the shortest panel. That
# spans the layer in front of a blow-up that the panels could not resolve.
_OFFSET_DEVIATIONS = 4.0
# A second break of a function is ignored if it lies within this share of a panel from the last.
_SAME_BREAK = 1e-6


class _FallsTooFast(Exception):
    """A panel's barrier falls `excess` times as far as it may, while there is mass near it."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


def _never_receding(barriers: Floats, paths: Floats) -> Floats:
    """Return the barriers without any fall of the boundary, which can only be an error."""
    return barriers + (np.maximum.accumulate(barriers - paths, axis=1) - (barriers - paths))


class Stepper:
    """Solves the equation once. `tolerance` and `scales` are as for `Accuracy`."""

    def __init__(
        self,
        inputs: Inputs,
        tolerance: float,
        scales: Floats,
        budget: Budget,
        views: Views,
    ) -> None:
        self._inputs, self._system, self._budget = inputs, inputs.system, budget
        self._views, self._edges = views.times.tolist(), views.edges
        self._accuracy = Accuracy(inputs, tolerance, scales)
        self._control = StepControl(inputs.timescale, tolerance)
        tolerances, volatilities = self._accuracy.tolerances, self._system.volatilities
        parts = volatilities.tolist(), inputs.reaches.tolist(), tolerances.tolist()
        self._populations = [
            Population(*own, budget) for own in zip(inputs.living, *parts, strict=True)
        ]
        least_spread = float(volatilities.min()) * math.sqrt(inputs.timescale)
        self._boundary = inputs.new_boundary(_FIT_SHARE * tolerance * least_spread, budget)
        nothing = np.zeros(len(scales))
        curve = PiecewisePolynomial(len(scales))
        self._solution = Solution(tolerances, self._boundary, curve, nothing, nothing, nothing)
        self._set_losses(inputs.dead)
        self._trend = standstill(len(scales))
        self._next_break: Break | None = None
        self._last_break = -math.inf

    def solve(self, meter: Meter = silent) -> Solution:
        solution, horizon = self._solution, self._system.horizon
        with suppress(OutOfBudget):
            self._leap()
            self._record_views()
            while solution.time < horizon:
                meter(solution.time / horizon)
                self._step()
                self._record_views()
            self._look_past_horizon()
            solution.is_complete = True
        return solution

    # Where panels end

    def _next_view(self) -> float:
        seen = len(self._solution.survivors)
        return self._views[seen] if seen < len(self._views) else math.inf

    def _record_views(self) -> None:
        solution = self._solution
        while self._next_view() <= solution.time:
            positions = self._edges + self._paths_now()[:, None]
            masses = [own.cdf(x) for own, x in zip(self._populations, positions, strict=True)]
            solution.survivors.append(np.array(masses) * (solution.losses < 1)[:, None])

    def _step(self) -> None:
        """Try one panel, and deal with whatever lies at its end."""
        solution = self._solution
        stop = min(self._next_view(), self._system.horizon)
        if (solution.losses >= 1).all():
            solution.time = stop
            return
        kink = min(
            self._inputs.path.next_kink(solution.time),
            self._boundary.next_kink(solution.time),
            self._next_break.before if self._next_break else math.inf,
        )
        stop, is_shock = min(stop, kink), False
        if stop - solution.time < resolution(stop):
            is_shock = self._skip_to(stop)
        else:
            self._refit_if_due()
            self._try_panel(stop)
        if solution.time < stop:
            return
        is_shock |= self._boundary.jumps_at(stop)
        if self._next_break and stop == self._next_break.before:
            self._last_break, self._next_break = self._next_break.after, None
            is_shock |= self._skip_to(self._last_break)
        if is_shock:
            self._leap()
        elif stop == kink:
            self._control.new_origin()

    def _skip_to(self, time: float) -> bool:
        """Skip a time that is too short for a panel, and tell whether a path jumps within it."""
        before = self._paths_now()
        self._solution.time = time
        allowed = self._accuracy.of_barriers(time, before[:, None])
        return bool((np.abs(self._paths_now() - before) > _FIT_SHARE * allowed).any())

    def _finds_break(self, panel: Panel, end: float) -> bool:
        """Look for a corner or a jump of the common path in a panel, and make it the next stop."""
        found = self._inputs.path.find_break(self._solution.time, end, self._budget)
        if found is None or found == self._next_break:
            return False
        if found.before - self._last_break <= _SAME_BREAK * panel.duration:
            return False
        if (
            self._next_break
            and self._next_break.before - found.after <= _SAME_BREAK * panel.duration
        ):
            return False
        self._next_break = found
        return True

    # One panel

    def _paths_now(self) -> Floats:
        now = np.array([self._solution.time])
        return self._inputs.paths(self._inputs.path.at(now), now)[:, 0]

    def _try_panel(self, stop: float) -> None:
        """Enter the panel that the step control proposes, or tell it why that failed."""
        time, control, path = self._solution.time, self._control, self._inputs.path
        self._budget.spend(routines=2 + len(self._populations))
        panel, end = control.propose(time, stop)
        common = path.on_panel(time, panel, end, self._budget)
        paths = self._inputs.paths(common, np.full(DEGREE + 1, time))
        paths -= np.outer(self._system.drifts, panel.elapsed(NODES))
        misfit = path.misfit(time, panel, end, common, self._budget)
        sizes = np.hstack([paths, self._system.loadings[:, None] * common])
        allowed = self._accuracy.of_barriers(end, sizes)
        excess = float((np.abs(self._system.loadings) * misfit / allowed).max())
        if excess > 1 and self._finds_break(panel, end):
            return
        if excess <= 1:
            try:
                excess = max(excess, self._solve_panel(panel, end, paths))
            except _FallsTooFast as fall:
                if panel.duration > 2 * resolution(time):
                    control.reject_for_fall(panel, time, fall.excess)
                    return
                excess = math.inf
        if excess <= 1:
            control.accept(panel, excess, end == stop, self._trend.time_to_blow_up)
            if control.has_reached_blow_up(end) and end < stop:
                self._stall(stop)
        elif control.is_shortest(panel, time):
            self._stall(stop)
        else:
            control.reject(panel, excess)

    def _solve_panel(self, panel: Panel, end: float, paths: Floats) -> float:
        """Return the panel's excess, and enter the panel if that is at most 1."""
        solution, populations = self._solution, self._populations
        response = self._boundary.response(solution.time, panel, solution.losses)

        def respond(gains: Floats) -> tuple[Floats, Floats]:
            boundaries, slopes = response(gains)
            return boundaries + paths[:, 1:], slopes

        guess = self._guess(panel)
        guessed = self._barriers(respond, guess)
        if not np.isfinite(guessed).all():
            return math.inf
        guessed = _never_receding(guessed, paths)
        for own, barrier in zip(populations, guessed, strict=True):
            if retreat.magnifies_old_errors(own, panel, barrier):
                self._refit(own)
        idle = self._idle_types(panel, guessed)
        guess[list(idle)] = 0.0

        since_fit = np.array([own.absorbed_since_fit for own in populations])
        allowed = self._accuracy.of_gains(panel, guessed, solution.losses, since_fit)

        lowest = guessed[:, 0] + (paths - paths[:, :1]).min(axis=1)
        equations = {
            kind: own.equations(panel, float(lowest[kind]))
            for kind, own in enumerate(populations)
            if kind not in idle
        }
        gains = solved_gains(
            equations, respond, guess, lambda g: _NEWTON_SHARE * allowed(g), panel.root == 0
        )
        if gains is None or not np.isfinite(barriers := self._barriers(respond, gains)).all():
            return math.inf
        gains = np.column_stack([np.zeros(len(gains)), gains])
        errors, losses = allowed(gains[:, -1]), solution.losses + gains[:, -1]
        excess = max(
            float((gain_errors(gains) / errors).max()),
            self._accuracy.boundary_excess(end, losses, errors, barriers, paths),
        )
        if excess <= 1:
            neglected = self._neglected_losses(
                panel, _never_receding(barriers, paths), guessed, idle
            )
            self._enter(panel, end, gains, barriers)
            solution.skipped = solution.skipped + neglected
        return excess

    def _barriers(self, respond: Response, gains: Floats) -> Floats:
        """Return the barriers at all the nodes, the panel's start included."""
        return np.column_stack([[own.barrier for own in self._populations], respond(gains)[0]])

    def _falls(self, panel: Panel, barriers: Floats) -> Floats:
        return (
            retreat.steepest_falls(panel, barriers, self._system.volatilities) / retreat.MOST_FALL
        )

    def _idle_loss(self, kind: int, panel: Panel, barrier: Floats, fall: float) -> float:
        """Bound the loss of a type whose barrier falls fast. Raise if that is not negligible."""
        solution = self._solution
        bound = retreat.most_loss(self._populations[kind], panel, barrier)
        negligible = NEGLIGIBLE_SHARE * self._accuracy.of_loss(solution.losses)[kind]
        rounding = ROUNDING * self._populations[kind].absorbed_since_fit
        if bound > negligible + rounding and panel.duration > 2 * resolution(solution.time):
            raise _FallsTooFast(fall)
        return bound

    def _idle_types(self, panel: Panel, barriers: Floats) -> dict[int, float]:
        """Return the types whose barrier falls too fast to solve for, with bounds on their loss."""
        falls = self._falls(panel, barriers)
        return {
            kind: self._idle_loss(kind, panel, barriers[kind], float(falls[kind]))
            for kind in np.flatnonzero(falls > 1).tolist()
        }

    def _neglected_losses(
        self, panel: Panel, barriers: Floats, guessed: Floats, idle: dict[int, float]
    ) -> Floats:
        """Check on the solved barriers what was decided on the guessed ones."""
        falls, neglected = self._falls(panel, barriers), np.zeros(len(barriers))
        for kind, fall in enumerate(falls.tolist()):
            if kind in idle and (barriers[kind] <= guessed[kind]).all():
                neglected[kind] = idle[kind]
            elif kind in idle:
                neglected[kind] = self._idle_loss(kind, panel, barriers[kind], max(fall, 1.0))
            elif fall > 1:
                raise _FallsTooFast(fall)
        return neglected

    def _guess(self, panel: Panel) -> Floats:
        gains = self._trend.gains(panel.elapsed(NODES[1:]))
        return np.minimum(gains, (1 - self._solution.losses[:, None]) / 2)

    def _enter(self, panel: Panel, end: float, gains: Floats, barriers: Floats) -> None:
        solution = self._solution
        for own, own_gains, barrier in zip(self._populations, gains, barriers, strict=True):
            own.advance(panel, own_gains, barrier)
        losses = (solution.losses[:, None] + gains).clip(0, 1)
        solution.curve.add(solution.time, panel, losses)
        self._boundary.add_panel(solution.time, panel, losses)
        solution.time, solution.losses = end, losses[:, -1]
        self._trend = Trend(panel, gains)
        if (solution.losses > 1 - NO_MASS).all():
            solution.skipped = solution.skipped + NO_MASS
            self._set_losses(np.ones(len(gains)))

    # Fitting the survivors' law, and leaps

    def _surviving_law(self, kind: int) -> Measure:
        own, tolerance = (
            self._populations[kind],
            self._accuracy.of_loss(self._solution.losses)[kind],
        )
        return own.surviving_law(_FIT_SHARE * tolerance + ROUNDING * own.absorbed_since_fit)

    def _refit(self, own: Population) -> None:
        own.restart(self._surviving_law(self._populations.index(own)), own.barrier)

    def _refit_if_due(self) -> None:
        for own, loss in zip(self._populations, self._solution.losses.tolist(), strict=True):
            is_depleted = own.absorbed_since_fit > _MOST_DEPLETION * (1 - loss)
            if own.panels >= _LONGEST_PAST or (is_depleted and self._accuracy.is_unbounded):
                self._refit(own)

    def _set_losses(self, losses: Floats) -> None:
        solution = self._solution
        solution.curve.hold(solution.time, losses)
        self._boundary.add_leap(solution.time, solution.losses, losses)
        solution.losses = losses

    def _cascade(self, living: list[Measure], duration: float, must_move: bool) -> Cascade:
        """Resolve the cascade that the noise of this duration would set off now."""
        solution = self._solution
        coupling = self._boundary.coupling(solution.time, solution.losses, self._paths_now())
        offsets = _OFFSET_DEVIATIONS * self._system.volatilities * math.sqrt(duration)
        noise = NO_MASS + self._inputs.law_error
        noise += _FIT_SHARE * float(solution.tolerances.max()) if solution.time else 0.0
        room = 1 - solution.losses
        return cascade(living, room, coupling, offsets, noise, must_move, self._budget)

    def _stall(self, stop: float) -> None:
        """Skip the shortest duration, which no panel could get through, and leap."""
        solution, control = self._solution, self._control
        living = [self._surviving_law(kind) for kind in range(len(self._populations))]
        skipped = control.shortest(solution.time)
        solution.skipped = solution.skipped + solution.losses * (
            skipped / control.local_scale(solution.time)
        )
        solution.time = min(solution.time + skipped, stop)
        self._leap(living)
        control.stall(solution.time)

    def _leap(self, stalled: list[Measure] | None = None) -> None:
        """Resolve a cascade. After a stall, `stalled` has the laws from before the skipped time."""
        solution, control = self._solution, self._control
        living = stalled or [self._surviving_law(kind) for kind in range(len(self._populations))]
        shortest, before = control.shortest(solution.time), solution.losses
        found = self._cascade(living, shortest, must_move=stalled is not None)
        after = np.minimum(before + found.gains, 1.0)
        if (after > 1 - NO_MASS).all():
            solution.skipped, after = solution.skipped + (1 - after), np.ones(len(after))
        # What the offset absorbed early would soon have been absorbed anyway. It would have escaped
        # only by straying as far as the noise of the local time scale, before it crossed the
        # offset.
        escape = _OFFSET_DEVIATIONS * math.sqrt(shortest / control.local_scale(solution.time))
        solution.skipped = solution.skipped + found.early * escape + [law.error for law in living]
        if found.is_blow_up and self._system.feedback.acts_at_once:
            solution.blow_ups.append(self._blow_up(after, shortest, is_shock=stalled is None))

        coupling = self._boundary.coupling(solution.time, before, self._paths_now())
        barriers = coupling.barriers((after - before)[:, None])[:, 0].tolist()
        for own, law, cut, barrier in zip(
            self._populations, living, found.cuts.tolist(), barriers, strict=True
        ):
            own.restart(law.above(cut), barrier)
        self._set_losses(after)
        self._trend = standstill(len(after))
        control.new_origin()

    def _blow_up(self, after: Floats, shortest: float, is_shock: bool) -> BlowUp:
        solution = self._solution
        # Before a stall the gains shrink geometrically, so about one more was still to come.
        to_come = np.abs(self._trend.last_gains) * (not is_shock)
        before = solution.losses + to_come if solution.time else np.zeros(len(after))
        time_error = _OFFSET_DEVIATIONS**2 * shortest
        return BlowUp(
            solution.time, time_error, before, _OFFSET_DEVIATIONS * to_come, after, is_shock
        )

    def _look_past_horizon(self) -> None:
        """Look for a blow-up so soon after the horizon that it may truly come before it."""
        solution = self._solution
        uncertainty = solution.time_error(solution.time, solution.losses, self._trend.last_gains)
        is_steep = self._trend.last_gains.any() and self._control.next_duration < uncertainty
        if is_steep and self._system.feedback.acts_at_once and (solution.losses < 1).any():
            living = [self._surviving_law(kind) for kind in range(len(self._populations))]
            found = self._cascade(living, uncertainty / _OFFSET_DEVIATIONS**2, must_move=False)
            solution.imminent = found.gains * found.is_blow_up
