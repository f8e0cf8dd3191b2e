"""Finds the jumps of a network's loss. docs/methods/networks.md states the rules."""

import math
from typing import Any

import numpy as np

from ..._backends.network.job import SURVIVES, Failures, NetworkJob
from ..._base.types import Absorbed, Counts, Floats
from ..._model.network.network import Network
from ..._model.network.options import POPULATION
from ..._model.problem import time_grid
from ..._model.settings import avalanche
from ..._results.jumps import Jump, Verdict
from ..._results.node_failures import COUNT, REPLICATE, STEP, Events
from .blow_ups import BlowUps


def verdicts(
    network: Network, job: NetworkJob, failures: Failures, hits: Events, absorbed: Absorbed
) -> list[Verdict]:
    """Judge each replicate of a job. `hits` has the steps of the hits, and `absorbed` the loss."""
    layout, found = job.layout, [Verdict()] * job.replicates
    times = time_grid(network.horizon, layout.steps)
    if not layout.is_implicit:
        hits = hits[hits[:, STEP] < layout.steps]  # The loss never counts the last step's hits.

    def jumps(replicate: int, stretches: list[list[int]]) -> tuple[Jump, ...]:
        lag, curve = int(not layout.is_implicit), absorbed[replicate]
        counted = ([step + lag for step in steps] for steps in stretches)
        return tuple(_jump(steps, curve, job.shape[1], times) for steps in counted)

    if layout.particles < POPULATION:
        for replicate, steps in _cascades_of_banks(job, failures, hits).items():
            found[replicate] = Verdict(jumps(replicate, _stretches(steps)))
        return found
    large = hits[hits[:, COUNT] > avalanche(layout.particles)]
    rules = BlowUps(network, job) if len(large) else None
    for replicate in np.unique(large[:, REPLICATE]).tolist():
        assert rules is not None
        large_steps = np.unique(large[large[:, REPLICATE] == replicate, STEP])
        blown, members, steps_needed = rules.judge(replicate, failures, large_steps)
        stretches = [stretch for stretch in _stretches(members) if set(blown) & set(stretch)]
        found[replicate] = Verdict(jumps(replicate, stretches), steps_needed)
    return found


def _stretches(steps: list[int]) -> list[list[int]]:
    """Group sorted steps into runs of consecutive ones."""
    stretches: list[list[int]] = []
    for step in steps:
        if stretches and stretches[-1][-1] == step - 1:
            stretches[-1].append(step)
        else:
            stretches.append([step])
    return stretches


def _jump(steps: list[int], absorbed: Absorbed, population: int, times: Floats) -> Jump:
    """Make one jump of consecutive steps. It is dated by the step that loses most."""

    def rise(first: int, last: int) -> float:
        return float(absorbed[last] - (absorbed[first - 1] if first else 0)) / population

    steepest = max(steps, key=lambda step: rise(step, step))
    return Jump(float(times[steepest]), rise(steps[0], steps[-1]), steepest)


def _cascades_of_banks(job: NetworkJob, failures: Failures, hits: Events) -> dict[int, list[int]]:
    """Find each replicate's steps in which many banks fail, at least half of them by contagion.

    A bank fails by contagion if it would have survived without the last rise of its barrier. That
    is this step's failures in the implicit scheme, and the previous step's in the explicit one.
    """
    layout, (_, population) = job.layout, job.shape
    keys, places = np.unique(
        hits[:, REPLICATE] * np.int64(layout.steps + 1) + hits[:, STEP], return_inverse=True
    )
    counts = np.bincount(places, hits[:, COUNT])
    is_large = counts > avalanche(population)
    if not is_large.any():
        return {}
    replicates, steps = np.divmod(keys[is_large], layout.steps + 1)
    weights, by_contagion = layout.weight_matrix(), []
    parts = math.ceil(len(steps) / job.replicates)  # Each part takes no more memory than the job.
    for part in np.array_split(np.arange(len(steps)), parts):
        by_contagion.append(_contagion(job, weights, failures, replicates[part], steps[part]))
    is_jump = 2 * np.concatenate(by_contagion) >= counts[is_large]
    cascades: dict[int, list[int]] = {}
    for replicate, step in zip(replicates[is_jump].tolist(), steps[is_jump].tolist(), strict=True):
        cascades.setdefault(replicate, []).append(step)
    return cascades


def _contagion(
    job: NetworkJob, weights: Any, failures: Failures, replicates: Counts, steps: Counts
) -> Counts:
    """Count the particles that fail by contagion, at one step of each of these replicates."""
    layout, hit_steps = job.layout, failures.steps[replicates]
    felt_before = steps - int(not layout.is_implicit)
    earlier = (hit_steps != SURVIVES) & (hit_steps < felt_before[:, None])
    failed = earlier.reshape(len(steps), -1, layout.particles).sum(axis=2, dtype=np.int64)
    pressures = (weights @ failed.T).T
    row, particle = np.nonzero(hit_steps == steps[:, None])
    node = particle // layout.particles
    barriers = job.barriers(pressures[row, node], replicates[row], node, steps[row])
    stood_clear = failures.values[replicates[row], particle] > barriers
    return np.bincount(row[stood_clear], minlength=len(steps))
