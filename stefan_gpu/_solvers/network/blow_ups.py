"""Tells a blow-up of several types from a fast but continuous loss.

These are the rules of `_results/jumps.py` for one population. Wherever those compare alpha times
a density with 1, these compare the spectral radius of diag(densities) A with 1.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._backends.network.job import SURVIVES, Failures, NetworkJob
from ..._base import checks
from ..._base.types import Counts, Floats
from ..._model.network.network import Network, matrix_of, nodes_of
from ..._model.problem import common_of
from ..._results.jumps import MANY_SAMPLES, RESOLVED, ROUNDING, RUN_UP, SIGMAS, SPEED, STEEP

_PARTS = 16  # into which the barrier's way in a step is cut, as in kernels/cascade.h
_DENSE_NODES = 32  # For more nodes, the power method is faster than all the eigenvalues.
_POWERS = 60  # It is a multiple of every period up to 6, so short cycles cannot bias the radius.
_HUGE = 1e30  # It stands for the infinite gain of an atom, and leaves room for products.
_ROWS_AT_ONCE = 16  # of densities, among which a supercritical one is sought


def spectral_radii(densities: Floats, exposures: Any) -> Floats:
    """Return the spectral radius of diag(row) A for each row of `densities`. A is sparse."""
    if exposures.shape[0] <= _DENSE_NODES:
        return np.abs(np.linalg.eigvals(densities[:, :, None] * exposures.toarray())).max(axis=1)
    vectors, growths = np.ones(densities.T.shape), []
    for _ in range(2 * _POWERS):
        vectors = densities.T * (exposures @ vectors)
        growths.append(vectors.max(axis=0))
        vectors /= np.where(growths[-1] > 0, growths[-1], 1)
    with np.errstate(divide="ignore"):
        return np.exp(np.log(growths[_POWERS:]).mean(axis=0))


def exceeds(level: float, densities: Floats, exposures: Any) -> bool:
    """Tell whether the spectral radius of diag(row) A exceeds `level` for some row of `densities`.

    A density may be infinite, and a negative one counts as 0. No radius exceeds the largest row
    sum of its matrix, which settles most cases at once.
    """
    totals = exposures @ np.ones(exposures.shape[0])
    with np.errstate(divide="ignore", over="ignore"):
        highest = np.where(totals > 0, np.minimum(_HUGE / totals, 1e300), 0.0)
    densities = np.atleast_2d(densities).clip(0, highest)
    bounds = (densities * totals).max(axis=1)
    rows = np.argsort(-bounds)[: np.count_nonzero(bounds > level)]
    return any(
        spectral_radii(densities[rows[first : first + _ROWS_AT_ONCE]], exposures).max() > level
        for first in range(0, len(rows), _ROWS_AT_ONCE)
    )


class _Step(NamedTuple):
    """What one large step shows."""

    is_fast: bool
    blows_up: bool
    steps_needed: int  # to be sure that it hides no blow-up, or 0


class BlowUps:
    """Judges the large steps of a job's replicates."""

    def __init__(self, network: Network, job: NetworkJob) -> None:
        self._network, self._job, self._nodes = network, job, nodes_of(network)
        self._exposures, self._weights = matrix_of(network), job.layout.weight_matrix()
        self._particles, self._implicit = job.layout.particles, job.layout.is_implicit
        nodes, steps = self._nodes, job.layout.steps
        self._step_length = network.horizon / steps
        self._drifts = np.abs(nodes.drift) * self._step_length
        self._noises = self._step_noises(steps)

    def _step_noises(self, steps: int) -> Floats:
        """The root mean square of each node's move in one of so many steps."""
        nodes, length = self._nodes, self._network.horizon / steps
        own = np.hypot(nodes.volatility * math.sqrt(length), nodes.drift * length)
        return np.hypot(own, nodes.loadings * common_of(self._network).step_size(steps))

    def judge(
        self, replicate: int, failures: Failures, large_steps: Counts
    ) -> tuple[list[int], list[int], int]:
        """Return the steps that blow up, those that belong to a jump, and the steps needed."""
        if not (self._is_supercritical or self._has_critical_plateau):
            return [], [], 0
        hit_steps, values = failures.steps[replicate], failures.values[replicate]
        seen = {int(step): self._step(replicate, hit_steps, values, step) for step in large_steps}
        blown = [step for step, found in seen.items() if found.blows_up]
        reach = RUN_UP if self._implicit else math.inf
        members = [
            step
            for step, found in seen.items()
            if found.blows_up
            or (found.is_fast and any(abs(step - other) <= reach for other in blown))
        ]
        explained = set(blown)  # and the large steps that adjoin them
        for step in [*seen, *reversed(seen)]:
            if {step - 1, step + 1} & explained:
                explained.add(step)
        needed = [found.steps_needed for step, found in seen.items() if step not in explained]
        return blown, members, max(needed, default=0)

    def _peak_densities(self, mass: float) -> Floats:
        """Each node's highest initial density, but for this much mass. Noise only lowers it."""
        starts = self._nodes.starts
        peaks = [law.table.peak_density(mass) for law in starts.laws]
        return np.array([*peaks, math.inf])[starts.law_numbers]

    @cached_property
    def _is_supercritical(self) -> bool:
        return exceeds(1 + ROUNDING, self._peak_densities(ROUNDING), self._exposures)

    @cached_property
    def _has_critical_plateau(self) -> bool:
        """There the boundary leaps without any growth of the backlog, so speed must decide."""
        plateau = self._peak_densities(2 * STEEP)
        return not self._is_supercritical and exceeds(1 - 1e-9, plateau, self._exposures)

    @cached_property
    def _scatter_factors(self) -> Floats:
        """Particles that are drawn from a large sample also have that sample's own noise."""
        starts = self._nodes.starts
        sizes = [0 if law.positions is None else len(law.positions) for law in starts.laws]
        ratios = [self._particles / size if size >= MANY_SAMPLES else 1 for size in sizes]
        return np.sqrt(np.maximum([*ratios, 1], 1))[starts.law_numbers]

    def _profiles(
        self, replicate: int, hit_steps: Any, values: Any, step: int
    ) -> tuple[Counts, Floats]:
        """Follow each node's barrier through its last rise, and say how far that took it.

        Column 0 counts the particles that were behind the barrier before the rise. The other
        columns count those that it reached in each part of its way.
        """
        by_node = hit_steps.reshape(-1, self._particles)
        pushing_step = step if self._implicit else step - 1
        earlier = np.count_nonzero((by_node < pushing_step) & (by_node != SURVIVES), axis=1)
        pushing = np.count_nonzero(by_node == pushing_step, axis=1) * (pushing_step >= 0)
        every_node = np.arange(len(by_node))
        before, after = (
            self._job.barriers(self._weights @ failed, replicate, every_node, step)
            for failed in (earlier, earlier + pushing)
        )
        parts_a_unit = _PARTS / np.where(after > before, after - before, np.inf)
        fallen = np.flatnonzero(hit_steps == step)
        node = fallen // self._particles
        part = np.ceil((values[fallen] - before[node]) * parts_a_unit[node]).clip(0, _PARTS)
        places = node * (_PARTS + 1) + part.astype(np.int64)
        profiles = np.bincount(places, minlength=len(by_node) * (_PARTS + 1))
        return profiles.reshape(-1, _PARTS + 1), self._exposures @ (pushing / self._particles)

    def _falls(self, replicate: int, step: int) -> Floats:
        """How far the common path pushes each node towards its barrier in this step."""
        nodes, paths = self._job.layout.nodes, self._job.common[replicate % len(self._job.common)]
        moves = paths[nodes["common_row"], step] - paths[nodes["common_row"], max(step - 1, 0)]
        return np.maximum(-nodes["loading"] * moves, 0)

    def _step(self, replicate: int, hit_steps: Any, values: Any, step: int) -> _Step:
        profiles, ways = self._profiles(replicate, hit_steps, values, step)
        # Only a node that both loses particles and is pushed can be part of a feedback loop.
        active = np.flatnonzero(profiles.any(axis=1) & (ways > 0))
        exposures = self._exposures[active][:, active]
        if not exposures.nnz:
            return _Step(False, False, 0)
        reached, ways = profiles[active].cumsum(axis=1) / self._particles, ways[active]
        triggers, rises = reached[:, 0], reached[:, -1]
        falls = self._falls(replicate, step)[active]
        paces = np.maximum(self._noises[active] + falls, ways * ROUNDING)
        scatter = SIGMAS * np.sqrt(rises / self._particles) * self._scatter_factors[active]

        def feeds_itself(allowance: Floats) -> bool:
            """Whether some stretch of the way is supercritical, with its mass lowered so much."""
            first, last = np.triu_indices(_PARTS + 1, 1)
            masses = (reached[:, last] - reached[:, first]).T - allowance
            return exceeds(1 + 1e-9, masses / np.outer((last - first) / _PARTS, ways), exposures)

        is_fast = exceeds(SPEED, rises / paces, exposures)
        pushes = self._drifts[active] + (0 if common_of(self._network).is_random else falls)
        is_pushed = bool((2 * pushes > paces).any())  # Any dense law amplifies a push.
        if self._has_critical_plateau:
            blows_up = is_fast
        elif not self._implicit:
            blows_up = is_fast and feeds_itself(scatter)
        else:
            blows_up = (
                feeds_itself(scatter)
                or (step > 0 and exceeds(1, (triggers - scatter) / paces, exposures))
                or (is_fast and not is_pushed and feeds_itself(triggers))
            )
        is_steep = step > 0 and not blows_up and rises.max() > STEEP
        needed = self._steps_to_tell(step, active, exposures) if is_steep else 0
        return _Step(is_fast, blows_up, needed)

    def _steps_to_tell(self, step: int, active: Counts, exposures: Any) -> int:
        """A steep step of a coarse mesh may hide a blow-up. Return the steps that would do."""
        time_before = max(step - 2, 0) * self._step_length
        widths = self._nodes.volatility[active] * math.sqrt(2 * math.pi * time_before)
        with np.errstate(divide="ignore"):  # Noise spreads even a point mass to 1 / width at most.
            densest = np.minimum(self._peak_densities(STEEP)[active], 1 / widths)
        if not exceeds(1 - 1e-9, densest, exposures):
            return 0

        def resolves(steps: int) -> bool:
            with np.errstate(divide="ignore"):
                return exceeds(1, STEEP / (RESOLVED * self._step_noises(steps)[active]), exposures)

        steps = self._job.layout.steps
        while steps <= checks.MAX_STEPS and not resolves(steps):
            steps *= 2
        return steps if steps > self._job.layout.steps else 0
