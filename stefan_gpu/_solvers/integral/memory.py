"""The boundary from the loss so far, which a delay spreads over the past."""

import numpy as np

from ..._base.types import Floats
from ..._model.feedback import Feedback
from . import polynomials
from .collocation import Response
from .measure import Measure
from .panels import DEGREE, INTERPOLATOR, NODES, Curve, Panel

# Points of the quadrature between two cuts. A delay that is known by a table has many short cells.
_POINTS, _TABLE_POINTS, _MANY_CELLS = 16, 3, 512
_ECHOES = 3  # of the start, after which a fixed delay has smoothed its kink out


class Memory:
    """Without a delay it needs none: the boundary follows the loss."""

    def __init__(self, feedback: Feedback) -> None:
        self._feedback = feedback

    def add(self, start: float, panel: Panel, losses: Floats) -> None:
        pass

    def kinks(self) -> list[float]:
        return []

    def response(self, start: float, panel: Panel, loss: float) -> Response:
        """For the nodes of a panel that begins with this loss."""
        return lambda gains: (
            self._feedback.level(loss + gains),
            np.diag(self._feedback.slope(loss + gains)),
        )

    def at_once(self, time: float, losses: Floats) -> Floats:
        """If the loss were to leap to each of these."""
        return self._feedback.level(losses)

    def curve(self, times: Floats, losses: Floats) -> Floats:
        return self._feedback.level(losses)


class DelayedMemory(Memory):
    def __init__(self, feedback: Feedback, instant: float, later: Measure) -> None:
        """`instant` is the delay's mass at 0, and `later` the rest of its law."""
        super().__init__(feedback)
        self._instant, self._later, self._levels = feedback.undelayed(instant), later, Curve()
        self._starts: list[float] = []

    def add(self, start: float, panel: Panel, losses: Floats) -> None:
        # A collapse with the logarithm ends the march, and the table's end is as good as infinity.
        levels = self._feedback.level(np.minimum(losses, 1 - 2.0**-53))
        self._levels.add(start, panel, levels)
        self._starts.append(start)

    def kinks(self) -> list[float]:
        atoms = self._later.atoms
        return (atoms * np.arange(1, _ECHOES + 1)).tolist() if len(atoms) == 1 else []

    def _rule(self, time: float, more: float) -> tuple[Floats, Floats]:
        """Delays up to `time` and their masses. It is cut at each panel, and at `more`."""
        later = self._later
        arrived = later.atoms <= time
        if not later.cells.any():
            return later.atoms[arrived], later.masses[arrived]
        cuts = np.concatenate([later.edges, time - np.array(self._starts), [more]])
        cuts = np.unique(cuts.clip(0, min(time, later.edges[-1])))
        nodes, weights = polynomials.gauss(
            _TABLE_POINTS if len(later.cells) > _MANY_CELLS else _POINTS
        )
        if len(nodes) == _POINTS:  # Crowded at both ends, where a panel may begin like a root.
            nodes, weights = nodes**2 * (3 - 2 * nodes), weights * 6 * nodes * (1 - nodes)
        lengths = np.diff(cuts)[:, None]
        delays = (cuts[:-1, None] + lengths * nodes).ravel()
        masses = later.density(delays) * (lengths * weights).ravel()
        return np.append(delays, later.atoms[arrived]), np.append(masses, later.masses[arrived])

    def _past(self, times: Floats, masses: Floats) -> float:
        return float(self._levels(times) @ masses) if self._starts and len(times) else 0.0

    def response(self, start: float, panel: Panel, loss: float) -> Response:
        past, shares = np.zeros(DEGREE), np.zeros((DEGREE, DEGREE + 1))
        for node, elapsed in enumerate(panel.elapsed(NODES[1:]).tolist()):
            delays, masses = self._rule(start + elapsed, elapsed)
            own = delays < elapsed
            past[node] = self._past(start + (elapsed - delays[~own]), masses[~own])
            places = panel.place(elapsed - delays[own])
            shares[node] = masses[own] @ polynomials.basis(places, DEGREE) @ INTERPOLATOR.T
        past += shares[:, 0] * self._feedback.level(loss)

        def respond(gains: Floats) -> tuple[Floats, Floats]:
            losses = np.minimum(loss + gains, 1 - 2.0**-53)
            boundary = (
                past + shares[:, 1:] @ self._feedback.level(losses) + self._instant.level(losses)
            )
            slopes = shares[:, 1:] * self._feedback.slope(losses) + np.diag(
                self._instant.slope(losses)
            )
            return boundary, slopes

        return respond

    def _delayed(self, time: float) -> float:
        delays, masses = self._rule(time, 0.0)
        return self._past(time - delays, masses)

    def at_once(self, time: float, losses: Floats) -> Floats:
        return self._delayed(time) + self._instant.level(losses)

    def curve(self, times: Floats, losses: Floats) -> Floats:
        return np.array(list(map(self._delayed, times.tolist()))) + self._instant.level(losses)
