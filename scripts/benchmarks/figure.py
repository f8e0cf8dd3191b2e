"""A measured figure beside its target."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

Results = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Figure:
    measure: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_least or -math.inf) <= self.value <= (self.at_most or math.inf)


def rms(result: dict[str, Any], exact: float) -> float:
    return math.sqrt(np.mean((np.array(result["final_losses"]) - exact) ** 2))
