"""Turns the solutions of the integral equation into a `Limit`, with estimates of its errors."""

import math
from typing import Any

import numpy as np

from ..._base.progress import Meter
from ..._base.types import Floats
from ..._model.problem import Problem, time_grid
from ..._results.limits import Limit, LimitJump, bounded, not_converged, rising_band
from ..._results.runs import Density
from ..density import checked_density, density_of
from .refinement import COARSEST, NO_LOSS, SAFETY, Refinement, Solutions
from .solution import BlowUp, Solution
from .stepper import NO_MASS
from .system import System, system_of

CURVE_STEPS = 1000  # of the even grid on which the curve is reported
# The laws are fitted to 1e-11 of their mass, and a solution may fit them some ten times over.
_ROUNDING = 2e-10
_NO_VIEWS = np.zeros(0)


def solve_integral(
    problem: Problem, tolerance: float, budget: float, times: Any, bins: Any, meter: Meter
) -> Limit:
    """Solve the problem, with the density at `times` in `bins` unless `times` is None."""
    options: dict[str, Any] = {"method": "integral", "tolerance": tolerance, "budget": budget}
    wanted = edges = _NO_VIEWS
    if times is not None:
        wanted, edges = checked_density(problem, times, bins)
        given_bins = edges.tolist() if np.ndim(bins) else len(edges) - 1
        options |= {"density_times": wanted.tolist(), "density_bins": given_bins}
    system = system_of(problem)
    refinement = Refinement(system, tolerance, budget, np.unique(wanted), edges)
    found = refinement.refined(meter)
    fine = found.fine

    errors = {name: float(sizes[0]) for name, sizes in _errors(system, found).items()}
    final = bounded(float(fine.losses[0]), sum(errors.values()))
    converged = final.high - final.low <= tolerance
    notes = _notes(system, found)
    if not converged:
        remedy = _remedy(errors, refinement.budget.is_spent)
        notes = (not_converged(final, tolerance, errors, remedy), *notes)
    jumps = tuple(_jump(system, found, blow_up) for blow_up in _resolved_blow_ups(fine))
    grid = time_grid(system.horizon, CURVE_STEPS)
    loss, low, high = _curves(found, grid)
    band = rising_band(loss[0], low[0], high[0], final)
    return Limit(
        problem=problem,
        final_loss=final,
        jumps=jumps,
        **band,
        _boundary=_boundary(system, fine, grid, band["loss"]),
        errors=errors,
        converged=converged,
        options=options,
        backend="numpy",
        density=_density(fine, wanted, edges) if len(wanted) else None,
        common=system.common.on_grid(CURVE_STEPS) if system.common.is_present else None,
        notes=notes,
    )


def blows_up(problem: Problem, budget: float) -> bool | None:
    """Tell from one solution whether there is a blow-up. Return None if the budget is too small."""
    solution = Refinement(system_of(problem), COARSEST, budget, _NO_VIEWS, _NO_VIEWS).first()
    if _resolved_blow_ups(solution):
        return True
    return False if solution.is_complete else None


def _resolved_blow_ups(solution: Solution) -> list[BlowUp]:
    """Return the blow-ups that are larger than the errors of the loss, which could imitate one."""
    least = solution.curve_errors + NO_MASS
    return [one for one in solution.blow_ups if one.time == 0 or (one.sizes > least).any()]


def _errors(system: System, found: Solutions) -> dict[str, Floats]:
    """Return what each source of error adds to either side of each type's final loss."""
    losses = found.fine.losses
    errors = {
        "mesh": found.mesh_errors(),
        "inputs": found.input_errors(),
        "rounding": _ROUNDING * losses + NO_LOSS,
    }
    if (late := found.late_jump_errors(system.horizon)).any():
        errors["jump"] = late
    if not found.fine.is_complete:
        errors["unfinished"] = 1 - losses
    return errors


def _remedy(errors: dict[str, float], is_out_of_budget: bool) -> str:
    if is_out_of_budget:
        return "raise budget"
    if "jump" in errors:
        return "a blow-up is too close to the horizon to tell on which side it is, so move that"
    if errors["inputs"] > errors["mesh"]:
        return (
            "a law or the feedback is known by a table alone, or the common path was thinned; give "
            "a law with a quick cdf or a TabulatedDensity, or raise budget"
        )
    return "double precision allows no less on this problem"


def _notes(system: System, found: Solutions) -> tuple[str, ...]:
    notes: tuple[str, ...] = ()
    count = len(_resolved_blow_ups(found.fine))
    if any(len(_resolved_blow_ups(other)) != count for other in found.others):
        notes += ("the problem lies on the edge of a blow-up, so a jump may be missing or false",)
    return notes


def _jump(system: System, found: Solutions, blow_up: BlowUp) -> LimitJump:
    """Estimate a jump. Its errors include how far the same jump lies in the other solutions."""
    size_errors = blow_up.before_error + found.fine.curve_errors
    for other in found.others:
        twin = found.twin(blow_up, other)
        change = blow_up.sizes if twin is None else SAFETY * np.abs(twin.sizes - blow_up.sizes)
        size_errors = size_errors + change
    time = bounded(blow_up.time, found.time_error(blow_up), system.horizon)
    return LimitJump(time, bounded(float(blow_up.sizes[0]), float(size_errors[0])))


def _curves(found: Solutions, times: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each type's loss at these times, and the two sides of its band."""
    fine = found.fine
    loss = fine.curve(times)
    own = fine.curve_errors if found.coarse is not fine else found.mesh_errors()
    error = (own + fine.skipped)[:, None] + _ROUNDING * loss + NO_LOSS
    for other in found.others:
        error += SAFETY * np.abs(other.curve(times) - loss)
    # A jump may come a little earlier or later, and so may a shock that no jump goes with.
    time_error = max(map(found.time_error, fine.blow_ups), default=0.0)
    slack = np.where(times > 0, time_error + fine.tolerances.max() * times, 0.0)
    low, high = fine.curve((times - slack).clip(0)) - error, fine.curve(times + slack) + error
    if found.bracket is not None and not found.bracket.more.is_complete:
        high[:, times > found.bracket.more.time] = 1.0
    if found.bracket is not None and not found.bracket.less.is_complete:
        low = np.minimum(low, found.bracket.less.curve(times))
    return loss, low, np.where(times > fine.time, 1.0, high)


def _boundary(system: System, fine: Solution, times: Floats, loss: Floats) -> Floats | None:
    """Return a delayed boundary, which the reported grid alone would give less precisely."""
    if system.feedback.delay is None:
        return None
    return fine.boundary.curve(times, loss[None])[0]


def _density(fine: Solution, wanted: Floats, edges: Floats) -> Density:
    """Return the density at the wanted times. It is NaN at those that were not reached."""
    distinct, rows = np.unique(wanted, return_inverse=True)
    masses = np.full((len(distinct), len(edges) - 1), math.nan)
    for row, under in enumerate(fine.survivors):
        masses[row] = np.diff(under[0]).clip(0)
    return density_of(wanted, edges, masses[rows], 1 - fine.curve(wanted)[0])
