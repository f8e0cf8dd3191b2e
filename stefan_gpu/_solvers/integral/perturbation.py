"""A small deliberate error in the loss that the boundary feels.

Some problems amplify a tiny error of the loss a millionfold, and two solutions can share such an
error. So successive solutions feel a little less and a little more than their loss. The minimal
solution grows with the felt loss, so the two lie on either side of the true one, and their distance
shows how much the problem amplifies an error.
"""

import numpy as np

from ..._base.types import Floats
from .boundary import Boundary
from .cascade import Coupling
from .collocation import Response
from .panels import NODES, Panel


class PerturbedBoundary:
    """A `Boundary` that feels each type's loss moved by `sizes`, which may be negative.

    The perturbation grows from 0 over the `timescale`, so that the start stays exact. It is in
    proportion to the surviving fraction, so that the felt loss stays under 1.
    """

    def __init__(self, boundary: Boundary, sizes: Floats, timescale: float) -> None:
        self._boundary, self._sizes, self._timescale = boundary, sizes[:, None], timescale

    def felt(self, times: Floats | float, losses: Floats) -> Floats:
        """Return the felt losses, with a row for each type and a column for each time."""
        return losses + self._sizes * np.sqrt(times / (times + self._timescale)) * (1 - losses)

    def _felt_at(self, time: float, losses: Floats) -> Floats:
        return self.felt(time, losses[:, None])[:, 0]

    def add_panel(self, start: float, panel: Panel, losses: Floats) -> None:
        self._boundary.add_panel(start, panel, self.felt(start + panel.elapsed(NODES), losses))

    def add_leap(self, time: float, before: Floats, after: Floats) -> None:
        self._boundary.add_leap(time, self._felt_at(time, before), self._felt_at(time, after))

    def response(self, start: float, panel: Panel, losses: Floats) -> Response:
        felt = self.felt(start + panel.elapsed(NODES), losses[:, None])
        respond = self._boundary.response(start, panel, felt[:, 0])
        rises, shares = felt[:, 1:] - felt[:, :1], _survivors_share(felt[:, 1:], losses)
        return lambda gains: respond(rises + shares * gains)

    def coupling(self, time: float, losses: Floats, paths: Floats) -> Coupling:
        felt = self._felt_at(time, losses)
        coupling, shares = (
            self._boundary.coupling(time, felt, paths),
            _survivors_share(felt[:, None], losses),
        )
        return coupling._replace(felt=lambda gains: coupling.felt(shares * gains))


def _survivors_share(felt: Floats, losses: Floats) -> Floats:
    """Return the factor on a gain under which a total loss is still felt as total."""
    surviving = 1 - losses[:, None]
    return np.divide(1 - felt, surviving, out=np.ones(felt.shape), where=surviving > 0)
