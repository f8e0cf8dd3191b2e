"""Estimates the errors of a solution, for each type, by comparing it with other solutions."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from .solution import NO_MASS, BlowUp, Solution

# The error of the finer solution is taken as this many times its distance from the coarser one. It
# is an overestimate whenever the refinement has reduced the error by a third or more.
_SAFETY = 2.0
# If the budget ends during the second solution, the first is given at least this many tolerances.
_HALF_CHECKED_TOLERANCES = 1000
# That needs the second to have covered this share of the horizon or of the loss. Otherwise nothing
# has checked the first, and its error is unknown.
_LEAST_CHECKED = 0.1
# The laws are fitted to 1e-11 of their mass, and a solution may fit them some ten times over.
_ROUNDING = 2e-10
# A smaller loss is not told from none, as the laws and the heat kernel are cut off not far under
# it.
_NO_LOSS = 1e-18


class Bracket(NamedTuple):
    """The solutions whose inputs were moved by their errors, towards less loss and towards more.

    More mass near the barrier, or a higher barrier, never lowers the minimal solution. So the true
    loss lies between these two, but for their own errors.
    """

    less: Solution
    more: Solution


class Solutions(NamedTuple):
    """The two solutions that are compared, of which `fine` is reported.

    They are the last two of the refinement. If the budget ended during the second of all, the first
    is reported, and `coarse` is that unfinished second one.
    """

    coarse: Solution
    fine: Solution
    bracket: Bracket | None

    @property
    def others(self) -> list[Solution]:
        """The complete solutions with which the fine one can be compared."""
        candidates = (self.coarse, *(self.bracket or ()))
        return [one for one in candidates if one.is_complete]

    def mesh_errors(self) -> Floats:
        coarse, fine = self.coarse, self.fine
        if not fine.is_complete:
            return _HALF_CHECKED_TOLERANCES * fine.tolerances + fine.skipped
        if not coarse.is_complete:
            has_time = coarse.time >= _LEAST_CHECKED * fine.time
            has_loss = coarse.losses.sum() >= _LEAST_CHECKED * fine.losses.sum() > NO_MASS
            change = np.abs(fine.curve(np.array([coarse.time]))[:, 0] - coarse.losses)
            errors = _SAFETY * change + _HALF_CHECKED_TOLERANCES * fine.tolerances + fine.skipped
            return errors if has_time or has_loss else np.ones(len(errors))
        return _SAFETY * np.abs(fine.losses - coarse.losses) + fine.tolerances + fine.skipped

    def input_errors(self) -> Floats:
        losses = self.fine.losses
        if self.bracket is None:
            return np.zeros(len(losses))
        less, more = self.bracket
        highest = more.losses + more.imminent if more.is_complete else 1.0
        return np.maximum(highest - losses, losses - less.losses).clip(0)

    def twin(self, blow_up: BlowUp, other: Solution) -> BlowUp | None:
        """Return the blow-up of another solution that passes through the middle of this one."""
        kind = int(np.argmax(blow_up.sizes))
        middle = blow_up.before[kind] + blow_up.sizes[kind] / 2
        return next((b for b in other.blow_ups if b.before[kind] <= middle <= b.after[kind]), None)

    def time_error(self, blow_up: BlowUp) -> float:
        error = blow_up.time_error
        if not blow_up.is_shock:
            error += self.fine.time_error(blow_up.time, blow_up.before, blow_up.sizes)
        twins = filter(None, (self.twin(blow_up, other) for other in self.others))
        return error + _SAFETY * sum(abs(twin.time - blow_up.time) for twin in twins)

    def late_jump_errors(self, horizon: float) -> Floats:
        """Return the size of any blow-up that may lie on either side of the horizon."""
        errors = self.fine.imminent
        for blow_up in self.fine.blow_ups:
            if not blow_up.is_shock and blow_up.time + self.time_error(blow_up) > horizon:
                errors = errors + blow_up.sizes + blow_up.before_error
        return errors

    def errors(self, horizon: float) -> dict[str, Floats]:
        """Return what each source of error adds to either side of the final losses."""
        errors = {
            "mesh": self.mesh_errors(),
            "inputs": self.input_errors(),
            "rounding": _ROUNDING * self.fine.losses + _NO_LOSS,
        }
        if (late := self.late_jump_errors(horizon)).any():
            errors["jump"] = late
        if not self.fine.is_complete:
            errors["unfinished"] = 1 - self.fine.losses
        return errors

    def size_errors(self, blow_up: BlowUp) -> Floats:
        """Estimate the errors of a blow-up's sizes. Another solution may lack it altogether."""
        errors = blow_up.before_error + self.fine.curve_errors
        for other in self.others:
            twin = self.twin(blow_up, other)
            change = blow_up.sizes if twin is None else _SAFETY * (twin.sizes - blow_up.sizes)
            errors = errors + np.abs(change)
        return errors

    def disagree_on_jumps(self) -> bool:
        count = len(self.fine.resolved_blow_ups)
        return any(len(other.resolved_blow_ups) != count for other in self.others)

    def curves(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the losses at these times, and the two sides of their bands."""
        fine = self.fine
        loss = fine.curve(times)
        own = fine.curve_errors if self.coarse.is_complete else self.mesh_errors()
        error = (own + fine.skipped)[:, None] + _ROUNDING * loss + _NO_LOSS
        for other in self.others:
            error += _SAFETY * np.abs(other.curve(times) - loss)
        # A jump may come a little earlier or later, and so may a shock that no jump goes with.
        time_error = max(map(self.time_error, fine.blow_ups), default=0.0)
        slack = np.where(times > 0, time_error + fine.tolerances.max() * times, 0.0)
        low, high = fine.curve((times - slack).clip(0)) - error, fine.curve(times + slack) + error
        if self.bracket is not None and not self.bracket.more.is_complete:
            high[:, times > self.bracket.more.time] = 1.0
        if self.bracket is not None and not self.bracket.less.is_complete:
            low = np.minimum(low, self.bracket.less.curve(times))
        return loss, low, np.where(times > fine.time, 1.0, high)
