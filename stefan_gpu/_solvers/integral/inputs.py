"""A problem as the march takes it: the law and the path, each with a bound on its error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.types import Floats
from ..._model.feedback import Feedback
from ..._model.laws import Law
from ..._model.problem import Problem, common_of, feedback_of, law_of, noise_of
from .heat import REACH
from .measure import Measure, fitted, of_atoms, widening_edges
from .memory import DelayedMemory, Memory
from .path import Path

_NEGLIGIBLE = 1e-20  # mass
_FIRST_CELL = 0.1  # of the law, in deviations of Z at the horizon
_FIRST_LAG = 1e-3  # the first cell of a delay's law, as a share of the horizon
_OCTAVES = np.ldexp(np.ones(2000), np.arange(-1000, 1000))
_MOST_KINKS = 2**11  # of a density, at which its cells start. More are found as they matter.


@dataclass(frozen=True)
class Inputs:
    horizon: float
    volatility: float
    feedback: Feedback
    path: Path
    dead: float  # the mass that starts at or under 0
    living: Measure
    law_error: float  # The CDF may be off by this times the root of a tail's probability.
    seen: float  # The density is asked for up to here.
    delay: Measure | None = None

    def new_memory(self) -> Memory:
        if self.delay is None:
            return Memory(self.feedback)
        instant = float(self.delay.cdf(np.zeros(1))[0]) if self.feedback.instant_share else 0.0
        return DelayedMemory(self.feedback, instant, self.delay.above(0.0))

    @property
    def has_errors(self) -> bool:
        delay = self.feedback.delay
        return bool(self.law_error or self.path.error or (delay is not None and delay.error))

    @property
    def spread(self) -> float:
        return self.volatility * math.sqrt(self.horizon)

    @property
    def reach(self) -> float:
        """No mass that stands higher is ever absorbed or seen."""
        return max(self.feedback.highest, self.seen) + self.path.highest + (REACH + 1) * self.spread


def inputs_of(
    problem: Problem, roughness: float, most_kinks: int, seen: float, lean: int
) -> Inputs:
    """With a `lean` of 1 or -1, each input is moved by its error towards more loss or less."""
    noise, law = noise_of(problem), law_of(problem)
    spread = noise.deviation(problem.horizon)
    path = Path(common_of(problem), noise.drift, roughness * spread, most_kinks)
    path.lift = lean * path.error
    nothing = of_atoms(np.zeros(0), np.zeros(0))
    volatility, feedback = noise.deviation(1.0), feedback_of(problem)
    inputs = Inputs(problem.horizon, volatility, feedback, path, 0.0, nothing, law.error, seen)
    if (delay := feedback.delay) is not None:
        lags = _measure(delay, problem.horizon, _FIRST_LAG * problem.horizon, lean * delay.error)
        inputs = replace(inputs, delay=lags)
    whole = _measure(law, inputs.reach, _FIRST_CELL * spread, lean * law.error)
    return replace(inputs, dead=float(whole.cdf(np.zeros(1))[0]), living=whole.above(0.0))


def _measure(law: Law, reach: float, first_cell: float, bias: float) -> Measure:
    def biased(levels: Floats) -> Floats:
        return (levels + bias * np.sqrt(2 * levels * (1 - levels))).clip(0, 1)

    def cdf(x: Floats) -> Floats:
        return biased(law.cdf(x))

    if (atoms := law.atoms()) is not None:
        return of_atoms(atoms[0], np.diff(biased(atoms[1]), prepend=0.0))
    octaves = _OCTAVES[(first_cell <= _OCTAVES) & (reach > _OCTAVES)]
    beyond = octaves[cdf(octaves) >= 1] if len(octaves) else octaves
    edges = widening_edges(0.0, min(reach, beyond.min(initial=_OCTAVES[-1])), first_cell)
    kinks = law.kinks()
    if law.error or len(kinks) <= _MOST_KINKS:
        edges = np.union1d(edges, kinks[(kinks > 0) & (kinks < edges[-1])])
    return fitted(cdf, edges, _NEGLIGIBLE + law.error * law.error)
