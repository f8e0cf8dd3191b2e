"""What a pilot run says of the loss to come."""

from dataclasses import dataclass

import numpy as np

from ...._base.types import Floats

_HEIGHT = 4.0  # the pilot's standard errors that a band allows in the count
_DELAY = 3.0  # and in time
_LEAST_DELAY = 6  # steps
# A jump is no evidence of how well it is timed, so a step's loss counts as this at most.
_TELLING_GAIN = 0.01
_TAIL = 8  # Past its end, the pilot goes on at the pace of its last eighth.


@dataclass(frozen=True)
class PilotCurve:
    loss: Floats
    particles: float  # a pilot's, or as many as would be as precise
    grain: int = _LEAST_DELAY  # steps by which it may be early or late in any case

    @property
    def avalanche(self) -> float:
        """The size of its critical avalanches, by which its loss before a jump is in doubt."""
        return self.particles ** (-1 / 3)

    def matching(self, first: int, passed: float) -> int:
        """The pilot's step that matches a run whose loss at step `first` is `passed` or more."""
        return int(np.searchsorted(self.loss, passed, side="right")) if first > 1 else first

    def band(self, first: int, matching: int, widen: float) -> tuple[Floats, Floats]:
        """Bounds on the loss from step `first` on, which is like the pilot's step `matching`.

        A band of some height cannot cover a jump, so it also has a width in time.
        """
        loss, last = self.loss, len(self.loss) - 1
        elapsed = np.arange(last + 1 - first)
        centre = matching + elapsed
        gains = np.diff(loss[centre.clip(0, last)], prepend=loss[min(matching, last)])
        events = self.particles * np.cumsum(gains.clip(max=_TELLING_GAIN))
        delay = widen * (self.grain + _DELAY * elapsed / np.sqrt(1 + events))
        delay = np.maximum.accumulate(delay).astype(np.int64)
        recent = max(last // _TAIL, 1)
        beyond = (centre + delay - last).clip(0) * (loss[last] - loss[last - recent]) / recent
        # However unsure the timing, the floor moves on at half the pilot's pace or more.
        early = loss[(centre - np.minimum(delay, delay[0] + elapsed // 2)).clip(0, last)]
        late = loss[(centre + delay).clip(0, last)] + beyond
        return early - widen * self._error(early), late + widen * self._error(late)

    def _error(self, loss: Floats) -> Floats:
        stderr = np.sqrt((loss * (1 - loss)).clip(0) / self.particles)
        return _HEIGHT * (stderr + 2 / self.particles)  # A pilot without losses errs too.
