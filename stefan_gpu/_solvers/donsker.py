"""The paper's Donsker tree. It shares no numerical code with the particle solver."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.errors import ParameterError
from .._base.machine import require_memory
from .._base.progress import Meter, Progress, metering, silent
from .._base.types import Counts, Floats
from .._model import defaults
from .._model.drivers import Brownian
from .._model.problem import Problem, checked_problem, law_of
from .._results.cascades import Cascade, Cascades, cascade_of
from .._results.jumps import coarse_mesh, judge
from .._results.runs import Tree, announced
from .density import DensityRequest, density_request

# A walk strays this many standard deviations with probability under 3e-18 (Hoeffding).
_REACH = 9.0
# The paper's critical density fills its first cells to just under the mass that would
# carry the boundary on. Rounding must not decide that, so a tie does not carry it.
_TIE = 1 - 1e-12
_MAX_UPDATES = 10**13
_LEAST_SWEEP = 4  # nodes: a shorter cascade is the lattice's own graininess


@dataclass(frozen=True)
class _Lattice:
    """Node i stands at i * spacing + drift * t. Only nodes bottom..top are held."""

    steps: int
    spacing: float
    step_drift: float
    bottom: int
    top: int
    lift: int  # the paper's perturbation of the initial positions, in nodes


def brownian_driver(problem: Problem) -> Brownian:
    driver = checked_problem(problem).driver
    if not isinstance(driver, Brownian):
        raise ParameterError(
            f"the tree is a random walk, so it represents only Brownian(), got {driver!r}: "
            "use simulate for this driver"
        )
    return driver


def donsker(
    problem: Problem,
    steps: int,
    *,
    scheme: str = defaults.SCHEME,
    masses: str = defaults.MASS,
    perturbation: bool = False,
    density_times: ArrayLike | None = None,
    density_bins: int | ArrayLike = defaults.DENSITY_BINS,
    progress: Progress = None,
) -> Tree:
    """Solves a Brownian `problem` without sampling, on a random walk of N = `steps` steps.

    Args:
        scheme: "implicit", or "explicit" to stop each step after its first iteration.
        masses: "cdf" for the exact mass of each cell, or "density" for its left value
            times its width.
        perturbation: Lifts the initial positions by floor(log(h)**2) nodes, as the
            paper's proofs do.
        density_times, density_bins, progress: As for `simulate`.
    """
    brownian_driver(problem)
    steps = checks.count("steps", steps, 1, checks.MAX_STEPS)
    options = (
        checks.choice("scheme", scheme, defaults.SCHEMES),
        checks.choice("masses", masses, defaults.MASSES),
        checks.flag("perturbation", perturbation),
        density_request(problem, steps, density_times, density_bins),
    )
    with metering(progress, "tree") as meter:
        tree = solve_tree(problem, steps, *options, meter)
    return announced(tree)


def solve_tree(
    problem: Problem,
    steps: int,
    scheme: str = defaults.SCHEME,
    masses: str = defaults.MASS,
    perturbation: bool = False,
    request: DensityRequest | None = None,
    meter: Meter = silent,
) -> Tree:
    driver, h = brownian_driver(problem), problem.horizon / steps
    spacing = checks.positive("volatility * sqrt(horizon / steps)", driver.volatility * h**0.5)
    lift = math.floor(math.log(h) ** 2) if perturbation else 0
    reach = math.ceil(min(_REACH * math.sqrt(steps), steps)) + 2
    travel = driver.drift * problem.horizon

    # Mass further than `reach` above the boundary is never absorbed, so it is left out.
    # The boundary's height is guessed, and raised if the guess fails.
    height = min(problem.alpha, 2 * reach * spacing)
    while True:
        highest = max(height, request.edges[-1] if request else 0) + max(-travel, 0)
        _check_size(highest / spacing + 2 * reach, steps)
        bottom = -math.ceil(min(max(travel, 0) / spacing + 1, reach))
        top = math.ceil(highest / spacing) + reach
        lattice = _Lattice(steps, spacing, travel / steps, bottom, top, lift)
        start = _initial_masses(problem, lattice, masses)
        # With nothing left out above, the boundary may go as high as it likes.
        beyond = 1 - law_of(problem).cdf(np.array([(top - reach - lift) * spacing]))[0]
        limit = math.inf if beyond <= 0 else height
        solved = _walk(problem.alpha, lattice, start, scheme == "implicit", limit, request, meter)
        if solved is not None:
            break
        height = min(problem.alpha, 8 * height)
    loss, iterations, profiles, cascades = solved
    jumps, needed = judge(problem, loss, math.inf, scheme, cascades)
    return Tree(
        problem=problem,
        jumps=jumps,
        notes=coarse_mesh(steps, needed, "whether the loss blows up"),
        density=request.density(profiles) if request else None,
        loss=loss,
        iterations=iterations,
        scheme=scheme,
        masses=masses,
        perturbation=perturbation,
    )


def _check_size(nodes: float, steps: int) -> None:
    if not nodes * steps <= _MAX_UPDATES:
        fitting = int(steps * (_MAX_UPDATES / (nodes * steps)) ** (2 / 3))
        raise ParameterError(
            f"this tree has {nodes:.3g} nodes at each of {steps:,} steps, past the limit of "
            f"{_MAX_UPDATES:.0e} in all: use at most {fitting:,} steps, or simulate"
        )
    require_memory("the tree", int(nodes), 64, "nodes")


def _initial_masses(problem: Problem, lattice: _Lattice, masses: str) -> Floats:
    """Node i takes the cell [i, i + 1) * spacing, and the lowest node all below."""
    law = law_of(problem)
    nodes = np.arange(lattice.bottom, lattice.top + 2, dtype=np.float64)
    edges = (nodes - lattice.lift) * lattice.spacing
    # Nudged so that an atom on an edge, give or take rounding, lies in the cell above.
    below = law.cdf(edges - np.maximum(np.abs(edges) * 1e-15, 1e-300))
    cells = np.diff(below).clip(0)
    if masses == "density":
        cells = law.pdf(edges[:-1]) * lattice.spacing
        if not np.isfinite(cells).all():
            raise ParameterError(f"the density of {law!r} is unbounded: use masses='cdf'")
    cells[0] += below[0]
    return cells


def _walk(
    alpha: float,
    lattice: _Lattice,
    start: Floats,
    implicit: bool,
    height: float,
    request: DensityRequest | None,
    meter: Meter,
) -> tuple[Floats, Counts, Floats, Cascades] | None:
    """The losses, iterations, densities and cascades. None if Λ passes `height`."""
    steps, size = lattice.steps, len(start)
    loss, iterations = np.empty(steps + 1), np.empty(steps + 1, np.int64)
    wanted = {} if request is None else {int(k): row for row, k in enumerate(request.steps)}
    profiles = np.zeros((len(wanted), len(request.edges) - 1 if request else 0))
    # Entry j is node bottom + j - 1, with an empty entry at each end.
    mass, spare = np.pad(start, 1), np.zeros(size + 2)
    cascades: Cascades = {}
    absorbed, first = 0.0, 1  # no mass lies under entry `first`

    def first_alive(step: int) -> int:
        level = alpha * min(absorbed, 1.0) * _TIE - lattice.step_drift * step
        return min(math.floor(level / lattice.spacing) - lattice.bottom + 2, size + 1)

    for step in range(steps + 1):
        if step:
            # Diffuse, then absorb. What leaves at either end is out of reach for good.
            first = max(first - 1, 1)
            mass[first - 1] = 0.0
            moved = spare[first:-1]
            np.add(mass[first - 1 : -2], mass[first + 1 :], out=moved)
            moved *= 0.5
            spare[first - 1] = 0.0
            mass, spare = spare, mass
        count, cut, lowest = 0, first_alive(step), first
        behind = max(cut - lowest, 0)
        while True:
            count += 1
            if cut > first:
                absorbed += mass[first] if cut == first + 1 else mass[first:cut].sum()
                first = cut
            previous, cut = cut, first_alive(step)
            if cut == previous or not implicit:
                break
        if first - lowest >= behind + _LEAST_SWEEP or behind > _LEAST_SWEEP:
            cascades[step] = _cascade(mass[lowest:first], behind, lattice.spacing / (alpha or 1))
        mass[lowest:first] = 0.0
        loss[step], iterations[step] = min(absorbed, 1.0), count
        if alpha * loss[step] > height:
            return None
        if request is not None and step in wanted:
            profiles[wanted[step]] = _binned(mass, first, lattice, step, request.edges)
        if step % 256 == 0:
            mass[mass < 1e-200] = 0.0  # Subnormal numbers would slow every step.
            meter(step / steps)
    return loss, iterations[1:], profiles, cascades


def _cascade(swept: Floats, behind: int, node_loss: float) -> Cascade:
    """Takes the nodes in pairs, since a point mass visits only every other one."""
    reached = np.append(0.0, swept).cumsum()[behind::2]
    return cascade_of(reached - 2 * node_loss * np.arange(len(reached)))


def _binned(mass: Floats, first: int, lattice: _Lattice, step: int, edges: Floats) -> Floats:
    """Spreads each node over two cells, since a point mass visits only every other node."""
    nodes = np.arange(first, len(mass) + 1) + lattice.bottom - 1
    left = nodes * lattice.spacing + lattice.step_drift * step
    reached = np.append(0.0, np.cumsum(mass[first:]))
    half = lattice.spacing / 2
    # Nothing is spread to below the first living node.
    points = np.where(edges <= left[0], -np.inf, edges)
    return (
        np.diff(np.interp(points - half, left, reached) + np.interp(points + half, left, reached))
        / 2
    )
