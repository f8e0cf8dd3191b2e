"""Closer looks at a common path that is a function than its even outline gives."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Floats
from .kinds import Common

# The loss may happen long before the second point of an even outline. So a function is also looked
# at on times that grow by 0.7% at a time, from this share of the horizon on.
_EARLY_SHARES = np.geomspace(1e-12, 1, 4096)[:-1]
# Once a table has this many points, which take 4 MB, only its worst few cells are cut further.
_MOST_POINTS, _WORST_CELLS = 2**18, 2**10
# This many halvings take a cell of the outline to neighbouring floating-point numbers.
_HALVINGS = 48


def early_outline(common: Common) -> tuple[Floats, Floats]:
    """Return the times and values of a function's outline, with more times close to 0."""
    times, values = common.outline()
    early = common.horizon * _EARLY_SHARES
    times, order = np.unique(np.append(times, early), return_index=True)
    return times, np.append(values, common.at(early))[order]


def fine_outline(common: Common, allowed: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Halve the cells of the outline until each chord is within the error `allowed` at its time."""
    times, values = early_outline(common)
    cells = np.arange(len(times) - 1)
    for _ in range(_HALVINGS):
        middles = (times[cells] + times[cells + 1]) / 2
        found = common.at(middles)
        excess = np.abs(found - (values[cells] + values[cells + 1]) / 2) / allowed(middles)
        excess *= (times[cells] < middles) & (middles < times[cells + 1])
        bent = np.flatnonzero(excess > 1)
        if len(times) + len(bent) > _MOST_POINTS:
            bent = np.sort(bent[np.argsort(excess[bent])[-_WORST_CELLS:]])
        if not len(bent):
            break
        places = cells[bent] + 1
        times, values = (
            np.insert(times, places, middles[bent]),
            np.insert(values, places, found[bent]),
        )
        added = places + np.arange(len(places))
        cells = np.union1d(added - 1, added)
    return times, values
