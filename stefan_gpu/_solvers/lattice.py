"""The Donsker tree's walk, on a stretch of its lattice."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.progress import Meter
from .._base.types import Floats
from .._results.cascades import Cascade, Cascades, cascade_of
from .density import DensityRequest

# The paper's critical density fills its first cells to just under the mass that would
# carry the boundary on. Rounding must not decide that, so a tie does not carry it.
_TIE = 1 - 1e-12
_LEAST_SWEEP = 4  # nodes: a shorter cascade is the lattice's own graininess


@dataclass(frozen=True)
class Lattice:
    """Node i stands at i * spacing + path[step]. Only nodes bottom..top are held."""

    spacing: float
    path: Floats  # the drift and the common path
    bottom: int
    top: int
    lift: int  # the paper's perturbation of the initial positions, in nodes


class Leap(NamedTuple):
    """The boundary is known to stand at `level` or higher, at `step`."""

    step: int = 0
    level: float = 0.0


class Walk:
    """Fills in each step's loss and iterations, the wanted densities and the cascades."""

    def __init__(
        self, alpha: float, steps: int, implicit: bool, request: DensityRequest | None
    ) -> None:
        self._alpha, self._implicit, self._request = alpha, implicit, request
        self.loss, self.iterations = np.empty(steps + 1), np.empty(steps + 1, np.int64)
        self._wanted = {int(k): row for row, k in enumerate(request.steps)} if request else {}
        self.binned = np.zeros((len(self._wanted), len(request.edges) - 1 if request else 0))
        self.cascades: Cascades = {}

    def run(
        self, lattice: Lattice, start: Floats, since: Leap, limit: float, meter: Meter
    ) -> int | None:
        """Solves from `since` on. Returns the step at which the boundary passes `limit`, if any."""
        alpha, size = self._alpha, len(start)
        # Entry j is node bottom + j - 1, with an empty entry at each end.
        mass, spare = np.pad(start, 1), np.zeros(size + 2)
        absorbed, sunk, first = 0.0, 0.0, 1  # no mass lies under entry `first`

        path = lattice.path.item

        def first_alive(step: int) -> int:
            level = max(alpha * min(absorbed, 1.0), since.level) * _TIE - path(step)
            return min(math.floor(level / lattice.spacing) - lattice.bottom + 2, size + 1)

        for step in range(len(self.loss)):
            if step:
                # Diffuse, then absorb. What leaves at either end is out of reach for good,
                # except under a leap to come.
                sunk += mass[1] / 2 if step <= since.step else 0.0
                first = max(first - 1, 1)
                mass[first - 1] = 0.0
                moved = spare[first:-1]
                np.add(mass[first - 1 : -2], mass[first + 1 :], out=moved)
                moved *= 0.5
                spare[first - 1] = 0.0
                mass, spare = spare, mass
            if step < since.step:
                continue
            count, cut, lowest = 0, first_alive(step), first
            behind, absorbed, sunk = max(cut - lowest, 0), absorbed + sunk, 0.0
            while True:
                count += 1
                if cut > first:
                    absorbed += mass[first] if cut == first + 1 else mass[first:cut].sum()
                    first = cut
                previous, cut = cut, first_alive(step)
                if cut == previous or not self._implicit:
                    break
            swept = max(first - lowest - behind, behind - 1) >= _LEAST_SWEEP
            if swept and not (since.level and step == since.step):
                self.cascades[step] = _cascade(
                    mass[lowest:first], behind, lattice.spacing / (alpha or 1)
                )
            mass[lowest:first] = 0.0
            self.loss[step], self.iterations[step] = min(absorbed, 1.0), count
            if self._request and step in self._wanted:
                self.binned[self._wanted[step]] = _binned(
                    mass, first, lattice, step, self._request.edges
                )
            if alpha * self.loss[step] > limit:
                return step
            if step % 256 == 0:
                mass[mass < 1e-200] = 0.0  # Subnormal numbers would slow every step.
                meter(step / len(self.loss))
        return None


def _cascade(swept: Floats, behind: int, node_loss: float) -> Cascade:
    """Takes the nodes in pairs, since a point mass visits only every other one."""
    reached = np.append(0.0, swept).cumsum()[behind::2]
    return cascade_of(reached - 2 * node_loss * np.arange(len(reached)))


def _binned(mass: Floats, first: int, lattice: Lattice, step: int, edges: Floats) -> Floats:
    """Spreads each node over two cells, since a point mass visits only every other node."""
    nodes = np.arange(first, len(mass) + 1) + lattice.bottom - 1
    left = nodes * lattice.spacing + lattice.path[step]
    reached = np.append(0.0, np.cumsum(mass[first:]))
    half = lattice.spacing / 2
    # Nothing is spread to below the first living node.
    points = np.where(edges <= left[0], -np.inf, edges)
    return (
        np.diff(np.interp(points - half, left, reached) + np.interp(points + half, left, reached))
        / 2
    )
