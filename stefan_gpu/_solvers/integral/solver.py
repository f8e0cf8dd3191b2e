"""Solves a problem or a network by the integral equation, and gathers the findings in a `Limit`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.progress import Meter
from ..._base.types import Floats
from ..._model.network.network import Network
from ..._model.problem import Model, time_grid
from ..._results.estimates import Estimate
from ..._results.limits import Limit, LimitJump, NetworkJump, bounded, not_converged, rising_band
from ..._results.node_limits import NodeLimits
from ..._results.runs import Density
from ..density import checked_density, density_of
from .estimates import Solutions
from .refinement import COARSEST, Refinement
from .solution import BlowUp, Solution, Views
from .system import System, system_of, types_as_problems

CURVE_STEPS = 1000  # of the even grid on which the curve is reported


def solve_integral(
    model: Model, tolerance: float, budget: float, times: Any, bins: Any, meter: Meter
) -> Limit:
    """Solve the model, with the density at `times` in `bins` unless `times` is None."""
    options: dict[str, Any] = {"method": "integral", "tolerance": tolerance, "budget": budget}
    system, wanted, views = system_of(model), np.zeros(0), Views()
    if times is not None:
        requests = [checked_density(own, times, bins) for own in types_as_problems(model)]
        wanted, edges = requests[0][0], np.array([own_edges for _, own_edges in requests])
        views = Views(np.unique(wanted), edges)
        given_bins = edges[0].tolist() if np.ndim(bins) else edges.shape[1] - 1
        options |= {"density_times": wanted.tolist(), "density_bins": given_bins}
    refinement = Refinement(system, tolerance, budget, views)
    found = refinement.refined(meter)

    errors = found.errors(system.horizon)
    margins = np.sum(list(errors.values()), axis=0)
    finals = list(map(bounded, found.fine.losses.tolist(), margins.tolist()))
    notes = _missed_tolerance(model, finals, errors, tolerance, refinement.budget.is_spent)
    converged = not notes
    if found.disagree_on_jumps():
        notes += ("the problem lies on the edge of a blow-up, so a jump may be missing or false",)

    grid = time_grid(system.horizon, CURVE_STEPS)
    nodes = _node_limits(found, grid, finals, _densities(found.fine, wanted, views))
    total_errors = {name: float(system.weights @ sizes) for name, sizes in errors.items()}
    final = bounded(float(system.weights @ found.fine.losses), sum(total_errors.values()))
    loss, low, high = (system.weights @ curves for curves in (nodes.loss, nodes.low, nodes.high))
    is_network = isinstance(model, Network)
    limit = Limit(
        problem=model,
        final_loss=final,
        jumps=tuple(_jump(system, found, one, is_network) for one in found.fine.resolved_blow_ups),
        **rising_band(loss, low, high, final),
        errors=total_errors,
        converged=converged,
        options=options,
        backend="numpy",
        common=system.common.on_grid(CURVE_STEPS) if system.common.is_present else None,
        notes=notes,
    )
    if is_network:
        return replace(limit, _nodes=nodes)
    # The reported grid alone would give a delayed boundary less precisely.
    boundary = found.fine.boundary.curve(grid, nodes.loss)[0] if system.delay else None
    return replace(limit, _boundary=boundary, density=next(iter(nodes.densities), None))


def blows_up(model: Model, budget: float) -> bool | None:
    """Tell from one solution whether there is a blow-up. Return None if the budget is too small."""
    solution = Refinement(system_of(model), COARSEST, budget, Views()).first(direction=0)
    if solution.resolved_blow_ups:
        return True
    return False if solution.is_complete else None


def _missed_tolerance(
    model: Model,
    finals: list[Estimate],
    errors: dict[str, Floats],
    tolerance: float,
    is_out_of_budget: bool,
) -> tuple[str, ...]:
    """Return a note on the type with the widest interval, if that is wider than the tolerance."""
    worst = int(np.argmax([final.high - final.low for final in finals]))
    if finals[worst].high - finals[worst].low <= tolerance:
        return ()
    own = {name: float(sizes[worst]) for name, sizes in errors.items()}
    note = not_converged(finals[worst], tolerance, own, _remedy(own, is_out_of_budget))
    return (f"for node {model.labels[worst]!r}, {note}" if isinstance(model, Network) else note,)


def _remedy(errors: dict[str, float], is_out_of_budget: bool) -> str:
    if is_out_of_budget:
        return "raise budget"
    if errors.get("jump"):
        return "a blow-up is too close to the horizon to tell on which side it is, so move that"
    if errors["inputs"] > errors["mesh"]:
        return (
            "a law or the feedback is known by a table alone, or the common path was thinned; give "
            "a law with a quick cdf or a TabulatedDensity, or raise budget"
        )
    return "double precision allows no less on this problem, which may amplify small errors"


def _node_limits(
    found: Solutions, times: Floats, finals: list[Estimate], densities: tuple[Density, ...]
) -> NodeLimits:
    bands = list(map(rising_band, *found.curves(times), finals))
    loss, low, high = (np.array([band[name] for band in bands]) for name in ("loss", "low", "high"))
    times = found.fine.curve.mean_times() if found.fine.is_complete else np.full(len(loss), np.nan)
    return NodeLimits(loss, low, high, times, densities)


def _jump(system: System, found: Solutions, blow_up: BlowUp, is_network: bool) -> LimitJump:
    time = bounded(blow_up.time, found.time_error(blow_up), system.horizon)
    sizes, errors = blow_up.sizes, found.size_errors(blow_up)
    size = bounded(float(system.weights @ sizes), float(system.weights @ errors))
    if is_network:
        return NetworkJump(time, size, tuple(map(bounded, sizes.tolist(), errors.tolist())))
    return LimitJump(time, size)


def _densities(solution: Solution, wanted: Floats, views: Views) -> tuple[Density, ...]:
    """Return each type's density at the wanted times. It is NaN at those that were not reached."""
    if not len(wanted):
        return ()
    masses = np.full((len(views.times), *np.diff(views.edges).shape), math.nan)
    for view, under in enumerate(solution.survivors):
        masses[view] = np.diff(under).clip(0)
    masses, alive = masses[np.searchsorted(views.times, wanted)], 1 - solution.curve(wanted)
    return tuple(
        density_of(wanted, edges, masses[:, kind], alive[kind])
        for kind, edges in enumerate(views.edges)
    )
