"""Marches from 0 to the horizon, on panels that adapt to a tolerance.

Towards a blow-up or a shock the panels shrink without end. When they have become negligible, the
loss leaps, and the march starts again from the law that survives.
"""

import bisect
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base.progress import Meter, checkpoint, silent
from ..._base.types import Floats
from . import polynomials
from .cascade import leap
from .collocation import Equations
from .heat import Heat
from .inputs import Inputs
from .measure import Measure
from .memory import Memory
from .pacing import Pacing
from .panels import DEGREE, INTERPOLATOR, NODES, Curve, Panel, Past
from .survivors import Survivors

# A panel may err by the tolerance times sqrt(horizon / duration), since the equation forgets a
# short error soon. But it must get its own gain right to this share, or to that of the tolerance.
_GAIN_SHARE = 1e-3
_TOLERANCE_SHARE = 1e-2
_ROUNDING = 2e-13  # of the equations, against the mass in them
_NEWTON_SHARE = 0.5  # of the allowed error: the next correction would be far smaller
_NUDGE = 4.0  # deviations of the shortest panel: they span the layer in front of a blow-up
_FIT_SHARE = 1e-3  # of the tolerance, by which the surviving law may be off
_LONGEST_PAST = 96  # panels, after which fitting the surviving law costs less than summing them
_RETREAT = 3.0  # deviations by which the barrier falls in a panel, if it is fast
_TABLE_RIPPLE = 4.0  # times the error of a tabulated feedback, which no panel need resolve
_COLLAPSED = 1e-9  # If the boundary soars as the last mass goes, so little is none.
_EXTINCT = 1e-12  # So little living mass is none.
_RESTART_WORK = 60  # iterations of Newton's method that cost as much as fitting the surviving law


class BlowUp(NamedTuple):
    """The errors are those of leaping a little early."""

    time: float
    time_error: float
    before: float
    before_error: float
    after: float


@dataclass
class Trace:
    """What a march found, up to `time`. That falls short of the horizon if its work ran out."""

    memory: Memory
    curve: Curve = field(default_factory=Curve)
    time: float = 0.0
    loss: float = 0.0
    blow_ups: list[BlowUp] = field(default_factory=list)
    survivors: list[Floats] = field(default_factory=list)  # the mass under each edge, at each view
    error: float = 0.0  # of the loss, from the leaps and the fits
    work: int = 0  # in panels tried and iterations of Newton's method


class March:
    def __init__(self, inputs: Inputs, tolerance: float, views: Floats, edges: Floats) -> None:
        """At the sorted times `views`, it measures the surviving X_0 + Z + C under `edges`."""
        self._inputs, self._tolerance = inputs, tolerance
        self._views, self._edges = views.tolist(), edges
        self._pacing = Pacing(inputs.horizon, tolerance)
        self._memory = inputs.new_memory()
        self._kinks = sorted([*inputs.path.kinks, *self._memory.kinks(), math.inf])
        self._trace = Trace(self._memory, loss=inputs.dead)
        self._heat, self._past = Heat(inputs.living), Past()
        self._path = self._barrier = 0.0  # at the present time
        self._rate = self._bend = self._last_gain = 0.0  # of the loss, for the next guess
        self._table_error = _TABLE_RIPPLE * inputs.feedback.typical().distance(
            inputs.feedback.shape.error
        )
        self._refit_loss = inputs.dead  # the loss when the law was last fitted
        self._has_advanced = False  # whether the barrier has risen since

    def run(self, most_work: float, meter: Meter = silent) -> Trace:
        trace, horizon = self._trace, self._inputs.horizon
        self._leap(self._inputs.living, must_move=False)
        while trace.work < most_work:
            checkpoint()
            meter(trace.time / horizon)
            if self._look():
                break
            if trace.loss > 1 - _EXTINCT:
                trace.time = min(self._next_view(), horizon)
                continue
            if len(self._past) >= _LONGEST_PAST:
                self._restart(self._surviving_law())
            self._advance()
        self._look()
        return trace

    def _look(self) -> bool:
        """Takes the views that are due, and tells whether the march has ended."""
        while self._next_view() <= self._trace.time:
            self._trace.survivors.append(self._view())
        return self._trace.time >= self._inputs.horizon

    def _next_view(self) -> float:
        seen = len(self._trace.survivors)
        return self._views[seen] if seen < len(self._views) else math.inf

    def _advance(self) -> None:
        """Tries one panel."""
        trace, pacing = self._trace, self._pacing
        kink = self._kinks[bisect.bisect_right(self._kinks, trace.time)]
        stop = min(kink, self._next_view(), self._inputs.horizon)
        panel, arrives = pacing.panel(stop - trace.time)
        end = stop if arrives else trace.time + panel.duration
        trace.work += 1
        times = np.append(trace.time + panel.elapsed(NODES[1:-1]), end)
        path = np.append(self._path, self._inputs.path(times))
        excess = self._path_excess(panel, path)
        if excess <= 1 and self._begins_retreat(panel, path):
            self._restart(self._surviving_law())
            return
        if excess <= 1:
            excess = self._try(panel, end, path, excess)
        if excess <= 1:
            pacing.accept(panel, excess, arrives)
        elif pacing.is_shortest(panel, trace.time):
            living = self._surviving_law()
            skipped = pacing.shortest(trace.time)
            trace.time = min(trace.time + skipped, stop)
            trace.error += skipped / self._inputs.horizon
            self._leap(living, must_move=True)
            pacing.stall()
        else:
            pacing.reject(panel, excess)
        if trace.time == kink:
            pacing.new_origin()

    def _loosened(self, panel: Panel) -> float:
        return self._tolerance * math.sqrt(self._inputs.horizon / panel.duration)

    def _path_excess(self, panel: Panel, path: Floats) -> float:
        """How far the path strays from a polynomial, against what is allowed."""
        misfit = self._inputs.path.misfit(self._trace.time, panel, path)
        return misfit / self._barrier_error(panel, path)

    def _barrier_error(self, panel: Panel, heights: Floats) -> float:
        """What is allowed. The spread of the noise so far bounds the density at the barrier."""
        spread = self._inputs.volatility * math.sqrt(self._trace.time + panel.duration)
        return float(self._loosened(panel) * spread + _ROUNDING * np.abs(heights).max())

    def _begins_retreat(self, panel: Panel, path: Floats) -> bool:
        """A barrier that falls fast would magnify the errors that the panels have left under it."""
        noise = self._inputs.volatility * math.sqrt(panel.duration)
        return self._has_advanced and bool(path[0] - path[-1] > _RETREAT * noise)

    def _try(self, panel: Panel, end: float, path: Floats, path_excess: float) -> float:
        """Gives the panel's error against what is allowed, and enters it if that is at most 1."""
        inputs, trace, loosened = self._inputs, self._trace, self._loosened(panel)

        def allowed(gain: float) -> float:
            own = _GAIN_SHARE * abs(gain) + _TOLERANCE_SHARE * self._tolerance
            return min(loosened, own) + _ROUNDING * (trace.loss - self._refit_loss + abs(gain))

        response = self._memory.response(trace.time, panel, trace.loss)

        def respond(gains: Floats) -> tuple[Floats, Floats]:
            boundary, slopes = response(gains)
            return boundary + path[1:], slopes

        lowest = self._barrier + (path - path[0]).min()
        equations = Equations(
            self._heat, self._past, panel, inputs.volatility, self._barrier, lowest
        )
        gains = equations.solve(respond, self._guess(panel), lambda g: _NEWTON_SHARE * allowed(g))
        trace.work += equations.iterations
        if gains is None:
            return math.inf
        barriers, gains = np.append(self._barrier, respond(gains)[0]), np.append(0.0, gains)
        error = max(float(polynomials.tail(gains @ INTERPOLATOR)), -np.diff(gains).min() / DEGREE)
        excess = max(path_excess, error / allowed(gains[-1]))
        if not inputs.feedback.is_plain:  # Then the boundary may be rougher than the loss.
            rough = float(polynomials.tail((barriers - path) @ INTERPOLATOR))
            excess = max(excess, rough / (self._barrier_error(panel, barriers) + self._table_error))
        if excess <= 1:
            self._enter(panel, end, gains, barriers)
            self._path = path[-1]
        return excess

    def _guess(self, panel: Panel) -> Floats:
        """The loss goes on at its rate, which goes on changing, by a factor of two at most."""
        elapsed = panel.elapsed(NODES[1:])
        change = np.clip(self._bend * elapsed / 2, -self._rate / 2, self._rate)
        return np.minimum((self._rate + change) * elapsed, (1 - self._trace.loss) / 2)

    def _enter(self, panel: Panel, end: float, gains: Floats, barriers: Floats) -> None:
        trace = self._trace
        self._past.add(panel, gains, barriers)
        self._record(panel, trace.loss + gains)
        trace.time, trace.loss = end, trace.loss + float(gains[-1])
        elapsed = panel.elapsed(NODES[-3:])
        rates = np.diff(gains[-3:]) / np.diff(elapsed)
        self._rate = max(float(rates[-1]), 0.0)
        self._bend = 2 * float(rates[1] - rates[0]) / (elapsed[2] - elapsed[0])
        self._has_advanced |= bool(barriers[-1] > barriers[0])
        self._barrier, self._last_gain = float(barriers[-1]), float(gains[-1])

    def _record(self, panel: Panel, losses: Floats) -> None:
        self._trace.curve.add(self._trace.time, panel, losses)
        self._memory.add(self._trace.time, panel, losses)

    def _surviving(self) -> Survivors:
        return Survivors(self._heat, self._past, self._inputs.volatility, self._barrier)

    def _surviving_law(self) -> Measure:
        if not len(self._past):
            return self._heat.measure
        self._trace.work += _RESTART_WORK
        rounding = _ROUNDING * (self._trace.loss - self._refit_loss)
        return self._surviving().fit(self._inputs.reach, _FIT_SHARE * self._tolerance + rounding)

    def _view(self) -> Floats:
        positions = self._edges + self._path
        if self._trace.loss > 1 - _EXTINCT:
            return np.zeros(len(positions))
        if not len(self._past):
            return self._heat.measure.cdf(positions)
        return self._surviving().cdf(np.maximum(positions, self._barrier))

    def _restart(self, living: Measure) -> None:
        self._heat, self._past, self._refit_loss = Heat(living), Past(), self._trace.loss
        self._has_advanced = False
        self._pacing.new_origin()

    def _leap(self, living: Measure, must_move: bool) -> None:
        inputs, trace = self._inputs, self._trace
        before, shortest = trace.loss, self._pacing.shortest(trace.time)
        self._path = float(inputs.path(np.array([trace.time]))[0])

        def barrier(gains: Floats) -> Floats:
            return self._memory.at_once(trace.time, before + gains) + self._path

        nudge = _NUDGE * inputs.volatility * math.sqrt(shortest)
        found = leap(living, 1 - before, barrier, nudge, must_move, inputs.law_error)
        trace.loss = min(before + max(found.gain, 0.0), 1.0)
        if math.isinf(inputs.feedback.highest) and trace.loss > 1 - _COLLAPSED:
            trace.loss = 1.0
        # That mass would have died too, unless it strayed far before it crossed the nudge.
        trace.error += found.early * nudge / inputs.spread + living.error
        self._record(Panel(0.0, 1.0), np.full(DEGREE + 1, trace.loss))
        if found.feeds_itself and inputs.feedback.acts_at_once:
            # The panels shrink by a steady factor, so about as much as the last gain is to come.
            rest = abs(self._last_gain)
            start = before + rest if must_move else 0.0
            trace.blow_ups.append(
                BlowUp(trace.time, _NUDGE**2 * shortest, start, _NUDGE * rest, trace.loss)
            )
        self._barrier = float(barrier(np.array([trace.loss - before]))[0])
        self._rate = self._bend = self._last_gain = 0.0
        self._restart(living.above(found.cut))
