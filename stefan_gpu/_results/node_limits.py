"""What the limit of a network holds for each of its types."""

import math
from dataclasses import dataclass

from .._base.types import Floats
from .estimates import Estimate
from .runs import Density


@dataclass(frozen=True, eq=False)
class NodeLimits:
    """The arrays have a row for each type, and the curves a column for each time."""

    loss: Floats
    low: Floats
    high: Floats
    failure_times: Floats  # the mean time of absorption of the absorbed mass, or NaN without any
    densities: tuple[Density, ...] = ()

    @property
    def final_losses(self) -> tuple[Estimate, ...]:
        ends = (curves[:, -1].tolist() for curves in (self.loss, self.low, self.high))
        return tuple(Estimate(x, math.nan, low, high) for x, low, high in zip(*ends, strict=True))
