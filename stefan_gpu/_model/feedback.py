"""The one place where loss becomes boundary. kernels/thresholds.h repeats `of_count`."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.types import Floats

_NEGLIGIBLE = 1e-290  # Dividing by a smaller alpha could overflow.


@dataclass(frozen=True)
class Feedback:
    """Λ = alpha * loss."""

    alpha: float

    @property
    def acts_at_once(self) -> bool:
        """Whether a loss moves the boundary in the same instant, as a cascade needs."""
        return self.alpha > 0

    @property
    def highest(self) -> float:
        """Where the boundary ends if all is lost."""
        return self.alpha

    def in_units(self, unit: float) -> "Feedback":
        return replace(self, alpha=self.alpha / unit)

    def boundary(self, loss: Floats) -> Floats:
        """For a curve of losses."""
        return self.alpha * loss

    def level(self, loss: Any) -> Any:
        """Where this loss puts the boundary."""
        return self.alpha * loss

    def slope(self, loss: Floats) -> Floats:
        """The derivative of `level`."""
        return np.full(len(loss), self.alpha)

    def of_count(self, count: Any, particles: int) -> Any:
        """The same for a count, rounded as the kernels round it."""
        return self.alpha * count / particles

    def distance(self, loss: Any) -> Any:
        """How far so much more loss moves the boundary."""
        return self.alpha * loss

    def loss_to_move(self, distance: Any) -> Any:
        """How much more loss moves the boundary so far."""
        return distance / self.alpha if self.alpha > _NEGLIGIBLE else math.inf

    def gain(self, density: float) -> float:
        """The loss that a unit of loss sets off in mass of this density. A blow-up needs 1."""
        return self.alpha * density if self.alpha else 0.0
