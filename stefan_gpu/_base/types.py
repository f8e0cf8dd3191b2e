"""Array and path types."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Words = NDArray[np.uint32]
Counts = NDArray[np.int64]
Mask = NDArray[np.bool_]
PathLike = str | os.PathLike[str]
Sums = NDArray[np.uint64]
Absorbed = NDArray[Any]  # counts, or their expectations as floats
Seed = int | np.random.Generator | np.random.SeedSequence
