"""Compares replicates of particles with another solver, within errors measured in the same call."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.progress import Progress
from .._base.types import Floats
from .._model import defaults
from .._model.problem import Model
from .._model.settings import Settings
from .._results.studies import Study
from .session import session

_SIGMAS = 4.0
# At order 1/2 a grid's error equals its change from a grid 4 times coarser. This factor allows for
# orders down to 0.29.
_SAFETY = 2.0
FEATURES = ("final_loss", "jump_time", "jump_size")


class Studies(NamedTuple):
    """The same replicates as asked for, with a quarter of the steps, and of the particles."""

    fine: Study
    coarse: Study
    few: Study


class Comparison(NamedTuple):
    """One quantity from the particles and from the other solver, with the errors of their gap."""

    quantity: str
    particle_value: float
    other_value: float
    gap: float
    stderr: float
    mesh_error: float
    finite_error: float

    def row(self, other: str) -> dict[str, Any]:
        """Return a row of a `Validation`'s table. `other` names the other solver's column."""
        tolerance = _SIGMAS * self.stderr + _SAFETY * self.mesh_error + self.finite_error
        names = (f"{other}_value" if name == "other_value" else name for name in self._fields)
        row = dict(zip(names, self, strict=True))
        return row | {"tolerance": tolerance, "passed": bool(self.gap <= tolerance)}


def particle_studies(
    problem: Model, fine: Settings, replicates: int, progress: Progress
) -> tuple[Studies, str]:
    """Run the three studies, and return them with the name of their backend."""
    runs = {
        "fine": (problem, fine),
        "coarse": (problem, replace(fine, steps=fine.steps // 4)),
        "few": (problem, replace(fine, particles=fine.particles // 4)),
    }
    with session("validating", None, None, progress) as work:
        return Studies(*work.studies(runs, replicates, defaults.CONFIDENCE)), work.backend


def levy_distance(first: Floats, second: Floats) -> float:
    """Return the distance of two loss curves on even grids, with time in units of the horizon.

    It is the largest gap between their graphs, with the jumps filled in, along the lines
    on which time + loss is constant.
    """

    def graph(loss: Floats) -> tuple[Floats, Floats]:
        heights = np.append(0.0, np.repeat(loss, 2)[:-1])
        return np.repeat(np.linspace(0, 1, len(loss)), 2) + heights, heights

    one, other = graph(first), graph(second)
    lines = np.concatenate([one[0], other[0]])
    return float(np.abs(np.interp(lines, *one) - np.interp(lines, *other)).max())


def features(horizon: float, loss: Floats, time: float, size: float) -> tuple[float, ...]:
    """Return the final loss, the jump's time and size, and whether there is a jump.

    Without one the steepest step stands in, so that a borderline case has numbers to compare.
    """
    if not math.isnan(time):
        return loss[-1], time, size, True
    rise = np.diff(loss, prepend=0.0)
    return loss[-1], horizon * np.argmax(rise) / (len(loss) - 1), rise.max(), False


def compare_features(
    studies: Studies, other: Sequence[float], other_errors: Iterable[float], steps: int
) -> list[Comparison]:
    """Compare the final loss, and the largest jump if either solver has one.

    `other` has the other solver's `features`, and `steps` is the coarser of the two grids.
    """
    horizon, fine = studies.fine.problem.horizon, studies.fine
    samples = [
        np.array(
            [features(horizon, *x) for x in zip(s.losses, s.jump_times, s.jump_sizes, strict=True)]
        )
        for s in studies
    ]
    ours, coarse, few = (sample.mean(axis=0) for sample in samples)
    stderrs = samples[0].std(axis=0, ddof=1) / math.sqrt(fine.replicates)
    # Neither side resolves less than one particle or one step.
    grains = 1 / fine.particles, horizon / steps, 1 / fine.particles
    compared = FEATURES if ours[3] or other[3] else FEATURES[:1]
    return [
        Comparison(
            name,
            ours[i],
            other[i],
            gap=abs(ours[i] - other[i]),
            stderr=stderrs[i],
            mesh_error=abs(ours[i] - coarse[i]) + other_error,
            finite_error=abs(ours[i] - few[i]) + grains[i],
        )
        for i, (name, other_error) in enumerate(zip(compared, other_errors, strict=False))
    ]


def compare_curves(studies: Studies, other: Floats, other_error: float) -> Comparison:
    """Compare the median curve, which keeps a jump sharp where the mean would smear it."""
    median, coarse, few = (study.quantiles(0.5) for study in studies)
    fine = studies.fine
    scatter = math.sqrt(np.mean([levy_distance(loss, median) ** 2 for loss in fine.losses]))
    return Comparison(
        "levy_distance",
        math.nan,
        math.nan,
        gap=levy_distance(median, other),
        stderr=scatter * math.sqrt(math.pi / 2 / fine.replicates),
        mesh_error=levy_distance(median, coarse) + other_error,
        finite_error=levy_distance(median, few) + 1 / fine.particles,
    )
