"""The Donsker tree's walk, on a stretch of its lattice."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.progress import Meter
from ..._base.types import Floats
from ..._model.feedback import Feedback, echoes
from ..._results.cascades import Cascade, Cascades, cascade_of
from ..density import DensityRequest
from .increments import Increments

# The paper's critical density fills its first cells to just under the mass that would
# carry the boundary on. Rounding must not decide that, so a tie does not carry it.
_TIE = 1 - 1e-12
_LEAST_SWEEP = 4  # longest steps: a shorter cascade is the lattice's own graininess
_TIDY_EVERY = 256  # steps
_NEGLIGIBLE = 1e-200  # mass, which so many steps cannot make subnormal


@dataclass(frozen=True)
class Lattice:
    """Node i stands at i * spacing + path[step]. Only nodes bottom..top are held."""

    increments: Increments
    spacing: float
    path: Floats  # the drift and the common path
    bottom: int
    top: int
    lift: int  # the paper's perturbation of the initial positions, in nodes


class KnownLevel(NamedTuple):
    """The boundary is known to stand at `level` or higher, at `step`."""

    step: int = 0
    level: float = 0.0


class Walk:
    """Fills in each step's loss and iterations, the wanted densities and the cascades."""

    def __init__(
        self, feedback: Feedback, steps: int, implicit: bool, request: DensityRequest | None
    ) -> None:
        self._feedback, self._weights = feedback.on_grid(steps)
        self._implicit, self._request = implicit, request
        self.level = 0.0  # the boundary at the last step solved
        self.loss, self.iterations = np.empty(steps + 1), np.empty(steps + 1, np.int64)
        self._wanted = {int(k): row for row, k in enumerate(request.steps)} if request else {}
        self.binned = np.zeros((len(self._wanted), len(request.edges) - 1 if request else 0))
        self.cascades: Cascades = {}

    def _past(self, known: int) -> Floats | None:
        """What the losses before step `known` add to the boundary at each step."""
        if self._weights is None:
            return None
        felt = np.zeros(len(self.loss))
        felt[:known] = self._feedback.felt(self.loss[:known])
        return echoes(felt, self._weights)

    def run(
        self, lattice: Lattice, start: Floats, since: KnownLevel, limit: float, meter: Meter
    ) -> int | None:
        """Solves from `since` on. Returns the step at which the boundary passes `limit`, if any."""
        level_of, increments = self._feedback.finite_level(), lattice.increments
        past, echo = self._past(since.step), 0.0
        # Entry j is node bottom + j - margin, with empty entries in the margin at each end.
        margin, down, up = increments.longest, increments.down, increments.up
        mass, spare = np.pad(start, margin), np.zeros(len(start) + 2 * margin)
        first, end = margin, margin + len(start)  # No mass lies under entry `first`.
        absorbed = sunk = 0.0
        path, spacing, sure = lattice.path.item, lattice.spacing, since.level
        offset, least = margin + 1 - lattice.bottom, _LEAST_SWEEP * margin

        def first_alive(step: int) -> int:
            """Calls of `min` and `max` here would take a third of a tree's time."""
            level = level_of(absorbed if absorbed < 1 else 1.0) + echo
            level = level if level > sure else sure
            entry = math.floor((level * _TIE - path(step)) / spacing) + offset
            return entry if entry < end else end

        for step in range(len(self.loss)):
            if step:
                # Diffuse, then absorb. What leaves at either end is out of reach for good,
                # except under the level that is known to come.
                sunk += increments.leaving(mass[margin:]) if step <= since.step else 0.0
                lowest = max(first - down, margin)
                mass[lowest - up : first] = 0.0
                first = lowest
                increments.spread(mass, first, end, spare[first:end])
                mass, spare = spare, mass
            if step < since.step:
                continue
            before = absorbed
            echo = 0.0 if past is None else past.item(step)
            count, cut, lowest = 0, first_alive(step), first
            reached, absorbed, sunk = cut, absorbed + sunk, 0.0
            while True:
                count += 1
                if cut > first:
                    is_one = cut == first + 1  # `item` is many times faster than `sum`.
                    absorbed += mass.item(first) if is_one else mass[first:cut].sum().item()
                    first = cut
                previous, cut = cut, first_alive(step)
                if cut == previous or not self._implicit:
                    break
            if first - lowest >= least and not (sure and step == since.step):
                behind = max(reached - lowest, 0)
                if max(first - lowest - behind, behind - down) >= least:
                    swept = mass[lowest:first]
                    self.cascades[step] = _cascade(swept, behind, lattice, self._feedback, before)
            mass[lowest:first] = 0.0
            lost = min(absorbed, 1.0)
            self.loss[step], self.iterations[step] = lost, count
            if self._request and step in self._wanted:
                self.binned[self._wanted[step]] = _binned(
                    mass, first, lattice, step, self._request.edges
                )
            self.level = level_of(lost) + echo
            if self.level > limit:
                return step
            if past is not None and self._weights is not None:
                past[step:] += self._feedback.felt(lost) * self._weights[: len(past) - step]
            if step % _TIDY_EVERY == 0:
                mass[mass < _NEGLIGIBLE] = 0.0  # Subnormal numbers would slow every step.
                meter(step / len(self.loss))
        return None


def _cascade(
    swept: Floats, behind: int, lattice: Lattice, feedback: Feedback, loss: float
) -> Cascade:
    """Takes the nodes a period at a time, so that the empty ones make no ripple."""
    period = lattice.increments.period
    reached = np.append(0.0, swept).cumsum()[behind::period]
    if not feedback.acts_at_once:
        return cascade_of(reached[:1])
    distances = period * lattice.spacing * np.arange(len(reached), dtype=np.float64)
    return cascade_of(reached - feedback.gains_to_move(loss, distances))


def _binned(mass: Floats, first: int, lattice: Lattice, step: int, edges: Floats) -> Floats:
    """Spreads each node over a period's cells, since a point mass leaves the others empty."""
    period = lattice.increments.period
    nodes = np.arange(first, len(mass) + 1) + lattice.bottom - lattice.increments.longest
    left = nodes * lattice.spacing + lattice.path[step]
    reached = np.append(0.0, np.cumsum(mass[first:]))
    shifts = (np.arange(period) - (period - 1) / 2) * lattice.spacing
    # Nothing is spread to below the first living node.
    points = np.where(edges <= left[0], -np.inf, edges)
    return np.diff(sum(np.interp(points + shift, left, reached) for shift in shifts)) / period
