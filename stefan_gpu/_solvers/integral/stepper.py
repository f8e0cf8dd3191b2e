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
from .accuracy import FIT_SHARE, Accuracy
from .budget import Budget, OutOfBudget
from .cascade import Cascade, cascade
from .inputs import Inputs
from .measure import Measure
from .panel_solver import FallsTooFast, PanelSolver, SolvedPanel
from .panels import DEGREE, NODES, Panel, PiecewisePolynomial
from .perturbation import PerturbedBoundary
from .population import Population
from .solution import NO_MASS, BlowUp, Solution, Views
from .step_control import StepControl, resolution
from .stops import Stops
from .trend import Trend, standstill

# Fitting the survivors' law costs about as much as summing over this many panels does in as many
# further panels.
_LONGEST_PAST = 64
# With an unbounded feedback it is also fitted once this many times the surviving mass has been
# absorbed, because the equations round in proportion to the absorbed mass.
_MOST_DEPLETION = 1e3
# A cascade is set off with the barrier raised by this many deviations of the shortest panel. That
# spans the layer in front of a blow-up that the panels could not resolve.
_OFFSET_DEVIATIONS = 4.0


class Stepper:
    """Solves the equation once, to the given accuracy."""

    def __init__(self, inputs: Inputs, accuracy: Accuracy, budget: Budget, views: Views) -> None:
        self._inputs, self._system, self._budget = inputs, inputs.system, budget
        self._accuracy, self._views = accuracy, views
        self._control = StepControl(inputs.timescale, accuracy.relative)
        tolerances, volatilities = accuracy.tolerances, self._system.volatilities
        parts = volatilities.tolist(), inputs.reaches.tolist(), tolerances.tolist()
        self._populations = [
            Population(*own, budget) for own in zip(inputs.living, *parts, strict=True)
        ]
        least_spread = float(volatilities.min()) * math.sqrt(inputs.timescale)
        boundary = inputs.new_boundary(FIT_SHARE * accuracy.relative * least_spread, budget)
        self._boundary = PerturbedBoundary(boundary, accuracy.perturbations, inputs.timescale)
        self._stops = Stops(inputs.path, boundary, budget)
        nothing, curve = np.zeros(len(tolerances)), PiecewisePolynomial(len(tolerances))
        self._solution = Solution(tolerances, boundary, curve, nothing, nothing, nothing)
        self._set_losses(inputs.dead)
        self._trend = standstill(len(tolerances))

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
        return float(self._views.times[seen]) if seen < len(self._views.times) else math.inf

    def _record_views(self) -> None:
        solution = self._solution
        while self._next_view() <= solution.time:
            positions = self._views.edges + self._paths_now()[:, None]
            masses = [own.cdf(x) for own, x in zip(self._populations, positions, strict=True)]
            solution.survivors.append(np.array(masses) * (solution.losses < 1)[:, None])

    def _step(self) -> None:
        """Try one panel, and deal with whatever lies at its end."""
        solution = self._solution
        stop = min(self._next_view(), self._system.horizon)
        if (solution.losses >= 1).all():
            solution.time = stop
            return
        kink = self._stops.next_kink(solution.time)
        stop, is_shock = min(stop, kink), False
        if stop - solution.time < resolution(stop):
            is_shock = self._skip_to(stop)
        else:
            self._refit_if_due()
            self._try_panel(stop)
        if solution.time < stop:
            return
        is_shock |= solution.boundary.jumps_at(stop)
        if (end_of_break := self._stops.pass_break(stop)) is not None:
            is_shock |= self._skip_to(end_of_break)
        if is_shock:
            self._leap()
        elif stop == kink:
            self._control.new_origin()

    def _skip_to(self, time: float) -> bool:
        """Skip a time that is too short for a panel, and tell whether a path jumps within it."""
        before = self._paths_now()
        self._solution.time = time
        allowed = self._accuracy.of_barriers(time, before[:, None])
        return bool((np.abs(self._paths_now() - before) > FIT_SHARE * allowed).any())

    # One panel

    def _paths_now(self) -> Floats:
        now = np.array([self._solution.time])
        return self._inputs.paths(self._inputs.path.at(now), now)[:, 0]

    def _paths_on(self, panel: Panel, end: float) -> tuple[Floats, float]:
        """Return the paths at a panel's nodes, and their misfit to a polynomial as an excess."""
        time, path, system = self._solution.time, self._inputs.path, self._system
        common = path.on_panel(time, panel, end, self._budget)
        paths = self._inputs.paths(common, np.full(DEGREE + 1, time))
        paths -= system.drifts[:, None] * panel.elapsed(NODES)
        if not system.common.is_present:
            return paths, 0.0
        misfits = np.abs(system.loadings) * path.misfit(time, panel, end, common, self._budget)
        heights = np.hstack([paths, system.loadings[:, None] * common])
        return paths, float((misfits / self._accuracy.of_barriers(end, heights)).max())

    def _solved(self, panel: Panel, paths: Floats) -> SolvedPanel | None:
        time, losses = self._solution.time, self._solution.losses
        guess = np.minimum(self._trend.gains(panel.elapsed(NODES[1:])), (1 - losses[:, None]) / 2)
        parts = self._populations, self._boundary, self._accuracy
        return PanelSolver(*parts, panel, time, losses, paths).solve(guess)

    def _try_panel(self, stop: float) -> None:
        """Enter the panel that the step control proposes, or tell it why that failed."""
        time, control = self._solution.time, self._control
        self._budget.spend(routines=2 + len(self._populations))
        panel, end = control.propose(time, stop)
        paths, excess = self._paths_on(panel, end)
        if excess > 1 and self._stops.finds_break(time, end):
            return
        solved = None
        if excess <= 1:
            try:
                solved = self._solved(panel, paths)
            except FallsTooFast as fall:
                if panel.duration > 2 * resolution(time):
                    control.reject_for_fall(panel, time, fall.excess)
                    return
            excess = max(excess, solved.excess) if solved else math.inf
        if solved and excess <= 1:
            self._enter(panel, end, solved)
            control.accept(panel, excess, end == stop, self._trend.time_to_blow_up)
            if control.has_reached_blow_up(end) and end < stop:
                self._stall(stop)
        elif control.is_shortest(panel, time):
            self._stall(stop)
        else:
            control.reject(panel, excess)

    def _enter(self, panel: Panel, end: float, solved: SolvedPanel) -> None:
        solution = self._solution
        for own, gains, barrier in zip(
            self._populations, solved.gains, solved.barriers, strict=True
        ):
            own.advance(panel, gains, barrier)
        losses = (solution.losses[:, None] + solved.gains).clip(0, 1)
        solution.curve.add(solution.time, panel, losses)
        self._boundary.add_panel(solution.time, panel, losses)
        solution.time, solution.losses = end, losses[:, -1]
        solution.skipped = solution.skipped + solved.neglected
        self._trend = Trend(panel, solved.gains)
        if solution.losses.min() > 1 - NO_MASS:
            solution.skipped = solution.skipped + NO_MASS
            self._set_losses(np.ones(len(losses)))

    # Fitting the survivors' law, and leaps

    def _surviving_laws(self) -> list[Measure]:
        errors = self._accuracy.of_fits(self._solution.losses).tolist()
        return [own.surviving_law(x) for own, x in zip(self._populations, errors, strict=True)]

    def _refit_if_due(self) -> None:
        losses = self._solution.losses
        for kind, own in enumerate(self._populations):
            is_depleted = own.absorbed_since_fit > _MOST_DEPLETION * (1 - losses[kind])
            if own.panels >= _LONGEST_PAST or (is_depleted and self._accuracy.is_unbounded):
                own.refit(self._accuracy.of_fits(losses)[kind])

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
        noise += FIT_SHARE * float(solution.tolerances.max()) if solution.time else 0.0
        room = 1 - solution.losses
        return cascade(living, room, coupling, offsets, noise, must_move, self._budget)

    def _stall(self, stop: float) -> None:
        """Skip the shortest duration, which no panel could get through, and leap."""
        solution, control = self._solution, self._control
        living = self._surviving_laws()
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
        living = stalled or self._surviving_laws()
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
            living = self._surviving_laws()
            found = self._cascade(living, uncertainty / _OFFSET_DEVIATIONS**2, must_move=False)
            solution.imminent = found.gains * found.is_blow_up
