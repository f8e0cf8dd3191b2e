"""Finds the loss on one panel, and judges whether it is accurate enough."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from . import retreat
from .accuracy import NEGLIGIBLE_SHARE, ROUNDING, Accuracy, gain_errors
from .collocation import solved_gains
from .panels import Panel
from .perturbation import PerturbedBoundary
from .population import Population
from .step_control import resolution

# Newton's method stops at a correction of this share of the allowed error. It converges
# quadratically, so the error that remains is far smaller.
_NEWTON_SHARE = 0.5


class FallsTooFast(Exception):
    """A panel's barrier falls `excess` times as far as it may, while there is mass near it."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


class SolvedPanel(NamedTuple):
    """The arrays have a row for each type. Two of them have a column for each node."""

    excess: float  # its estimated error, divided by the error that is allowed
    gains: Floats
    barriers: Floats
    neglected: Floats  # a bound on the loss of each type that was taken to have none


class PanelSolver:
    """Solves the panel that begins at the time `start`, with these `losses`.

    `paths` is the part of the barriers that does not depend on the loss, at the panel's nodes.
    """

    def __init__(
        self,
        populations: list[Population],
        boundary: PerturbedBoundary,
        accuracy: Accuracy,
        panel: Panel,
        start: float,
        losses: Floats,
        paths: Floats,
    ) -> None:
        self._populations, self._boundary, self._accuracy = populations, boundary, accuracy
        self._panel, self._start, self._losses, self._paths = panel, start, losses, paths
        self._response = boundary.response(start, panel, losses)
        self._volatilities = np.array([own.volatility for own in populations])

    def solve(self, guess: Floats) -> SolvedPanel | None:
        """Return None if there is no solution near the guess. This may raise `FallsTooFast`."""
        if (guessed := self._barriers(guess)) is None:
            return None
        # The boundary never falls, so a barrier can fall only with its path.
        may_fall, idle = bool((self._paths[:, 1:] < self._paths[:, :-1]).any()), {}
        if may_fall:
            guessed = self._never_receding(guessed)
            self._refit_before_a_fall(guessed)
            idle = self._idle_types(guessed)
            guess[list(idle)] = 0.0

        since_fit = np.array([own.absorbed_since_fit for own in self._populations])
        allowed = self._accuracy.of_gains(self._panel, guessed, self._losses, since_fit)
        lowest = guessed[:, 0] + (self._paths.min(axis=1) - self._paths[:, 0])
        equations = {
            kind: own.equations(self._panel, float(lowest[kind]))
            for kind, own in enumerate(self._populations)
            if kind not in idle
        }
        at_origin = self._panel.root == 0
        gains = solved_gains(
            equations, self._respond, guess, lambda g: _NEWTON_SHARE * allowed(g), at_origin
        )
        if gains is None or (barriers := self._barriers(gains)) is None:
            return None

        gains = np.concatenate([np.zeros((len(gains), 1)), gains], axis=1)
        excess = self._excess(gains, barriers, allowed(gains[:, -1]))
        neglected = np.zeros(len(gains))
        if excess <= 1 and may_fall:
            neglected = self._neglected_losses(self._never_receding(barriers), guessed, idle)
        return SolvedPanel(excess, gains, barriers, neglected)

    def _respond(self, gains: Floats) -> tuple[Floats, Floats]:
        boundaries, slopes = self._response(gains)
        return boundaries + self._paths[:, 1:], slopes

    def _barriers(self, gains: Floats) -> Floats | None:
        """Return the barriers at all the nodes, or None if one is infinite."""
        starts = [[own.barrier] for own in self._populations]
        barriers = np.concatenate([starts, self._respond(gains)[0]], axis=1)
        return barriers if math.isfinite(barriers.sum()) else None

    def _never_receding(self, barriers: Floats) -> Floats:
        """Return the barriers without any fall of the boundary, which can only be an error."""
        boundaries = barriers - self._paths
        return barriers + (np.maximum.accumulate(boundaries, axis=1) - boundaries)

    def _excess(self, gains: Floats, barriers: Floats, errors: Floats) -> float:
        excess = float((gain_errors(gains) / errors).max())
        if self._accuracy.is_plain:  # The boundary is then as smooth as the loss.
            return excess
        end = self._start + self._panel.duration
        felt = self._boundary.felt(end, self._losses[:, None] + gains[:, -1:])[:, 0]
        return max(excess, self._accuracy.boundary_excess(end, felt, errors, barriers, self._paths))

    # A barrier that falls fast. The module `retreat` explains why it needs this care.

    def _refit_before_a_fall(self, barriers: Floats) -> None:
        for kind, own in enumerate(self._populations):
            if retreat.magnifies_old_errors(own, self._panel, barriers[kind]):
                own.refit(self._accuracy.of_fits(self._losses)[kind])

    def _falls(self, barriers: Floats) -> list[float]:
        """Return each type's fall, as a multiple of the most that a solved panel may have."""
        falls = retreat.steepest_falls(self._panel, barriers, self._volatilities)
        return list((falls / retreat.MOST_FALL).tolist())

    def _idle_loss(self, kind: int, barrier: Floats, fall: float) -> float:
        """Bound the loss of a type whose barrier falls fast. Raise if that is not negligible."""
        own = self._populations[kind]
        bound = retreat.most_loss(own, self._panel, barrier)
        negligible = NEGLIGIBLE_SHARE * self._accuracy.of_loss(self._losses)[kind]
        can_be_shorter = self._panel.duration > 2 * resolution(self._start)
        if bound > negligible + ROUNDING * own.absorbed_since_fit and can_be_shorter:
            raise FallsTooFast(max(fall, 1.0))
        return bound

    def _idle_types(self, barriers: Floats) -> dict[int, float]:
        """Return the types whose barrier falls too fast to solve for, with bounds on their loss."""
        return {
            kind: self._idle_loss(kind, barriers[kind], fall)
            for kind, fall in enumerate(self._falls(barriers))
            if fall > 1
        }

    def _neglected_losses(
        self, barriers: Floats, guessed: Floats, idle: dict[int, float]
    ) -> Floats:
        """Check on the solved barriers what was decided on the guessed ones."""
        neglected = np.zeros(len(barriers))
        for kind, fall in enumerate(self._falls(barriers)):
            if kind in idle and (barriers[kind] <= guessed[kind]).all():
                neglected[kind] = idle[kind]
            elif kind in idle:
                neglected[kind] = self._idle_loss(kind, barriers[kind], fall)
            elif fall > 1:
                raise FallsTooFast(fall)
        return neglected
