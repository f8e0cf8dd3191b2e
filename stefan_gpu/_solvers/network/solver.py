"""Plans the memory and the threads for a network, and summarises what the backend finds."""

import numpy as np

from ..._backends.network.job import SURVIVES, Failures, NetworkJob
from ..._backends.network.layout import LONGEST, layout_of
from ..._base.errors import ParameterError
from ..._base.machine import require_memory
from ..._base.progress import Meter
from ..._base.types import Floats
from ..._model.network.network import Network, nodes_of
from ..._model.problem import common_of
from ..._model.settings import Settings
from ..._results.node_failures import REPLICATE, STEP, Events, NodeFailures
from ..paths.common import common_paths
from ..solver import BackendSolver, Solved
from .jumps import verdicts

_SMALL_ARRAYS = 2**16  # bytes
_CURVE_STEP_BYTES = 48  # on the host, for one replicate's loss curve and the work on it
_RESULT_BYTES = 48  # on the host, for a particle's failure and the work on it
# A GPU's launch makes one atomic addition for each edge, step of a window and replicate at worst.
# This keeps it well under the two seconds after which a display's watchdog resets the card.
_BATCH_EDGES = 2**25
_BATCH_STEPS = 2**21  # of the common paths and the loss curves of a batch


class NetworkSolver(BackendSolver):
    """Solves batches of replicates, each in one call of the backend."""

    problem: Network

    def __init__(self, network: Network, settings: Settings) -> None:
        super().__init__(network, settings)
        self._layout = layout_of(network, settings)
        self._population = len(nodes_of(network)) * settings.particles

    def batch_size(self) -> int:
        return min(
            self.backend.network_batch // self._population,
            _BATCH_EDGES // max(len(self._layout.weights), 1),
            _BATCH_STEPS // self.settings.steps,
        )

    def comfortable_bytes(self) -> int:
        return self._needed_bytes(max(self.batch_size(), 1))

    def _needed_bytes(self, replicates: int) -> int:
        settings, layout = self.settings, self._layout
        each = self.backend.network_bytes(settings.steps)
        system = each.particle * self._population + each.node * len(layout.nodes)
        lifts = layout.monitoring.lifts
        step_bytes = common_of(self.problem).step_bytes + 8 * (1 if lifts is None else len(lifts))
        return _SMALL_ARRAYS + layout.nbytes + replicates * (system + step_bytes * settings.steps)

    def _check_fit(self, replicates: int, memory: int) -> None:
        settings = self.settings
        if (needed := self._needed_bytes(replicates)) > memory:
            what = f"{self._population:,} particles in all the nodes"
            raise self._too_large(what, needed, memory, "use fewer particles, or allow more memory")
        require_memory("the time grid", settings.steps, _CURVE_STEP_BYTES, "steps")
        require_memory("the failures", self._population, _RESULT_BYTES, "particles")

    def _felt_paths(self, common: Floats | None) -> Floats:
        if common is None:
            return np.zeros((1, 1, self.settings.steps + 1))
        if common_of(self.problem).is_random:
            return self._layout.monitoring.felt(common)
        if np.abs(common[0]).max() > LONGEST:
            raise ParameterError(
                f"the common path must stay within {LONGEST:g} of 0, got "
                f"{np.abs(common[0]).max():g}: use larger units"
            )
        return self._layout.monitoring.felt(common[:1])

    def solve_replicates(self, replicates: range, meter: Meter) -> Solved:
        return self.solve_in_full(replicates, meter)[0]

    def solve_in_full(
        self, replicates: range, meter: Meter
    ) -> tuple[Solved, Failures, Floats | None]:
        """Solve the replicates, and also return their particles' failures and common paths."""
        settings, memory = self.settings, self.memory_budget()
        self._check_fit(len(replicates), memory)
        common = common_paths(self.problem, settings, replicates)
        job = NetworkJob(
            self._layout,
            self._felt_paths(common),
            replicates.start,
            len(replicates),
            self._wanted_threads(len(replicates) * self._population),
            memory,
        )
        try:
            with self.backend.translating():
                failures = self.backend.solve_network(job, meter)
        except MemoryError as error:
            raise self._out_of_memory(self._population, memory) from error
        hits = _hits(failures, settings.particles, settings.steps)
        events = _as_counted(hits, settings)
        sizes = len(replicates), settings.particles, settings.steps
        absorbed = NodeFailures(events, self.problem, *sizes).absorbed()
        judged = verdicts(self.problem, job, failures, hits, absorbed)
        events[:, REPLICATE] += replicates.start
        meter(1.0)
        ends = None if common is None else common[:, -1].copy()
        return Solved(absorbed, judged, events, ends), failures, common


def _hits(failures: Failures, particles: int, steps: int) -> Events:
    """Count the particles that hit their barrier, by replicate, node and step."""
    hit_steps = failures.steps.reshape(-1, particles)  # a row for each node of each replicate
    if particles > steps:  # A histogram is then smaller than the particles, and needs no sorting.
        histogram = np.array([np.bincount(row + 1, minlength=steps + 2)[1:] for row in hit_steps])
        row, step = np.nonzero(histogram)
        count = histogram[row, step]
    else:
        failed = np.flatnonzero(hit_steps != SURVIVES)
        keys = failed // particles * (steps + 1) + hit_steps.ravel()[failed]
        keys, count = np.unique(keys, return_counts=True)
        row, step = np.divmod(keys, steps + 1)
    replicate, node = np.divmod(row, failures.steps.shape[1] // particles)
    return np.column_stack([replicate, node, step, count]).astype(np.int32)


def _as_counted(hits: Events, settings: Settings) -> Events:
    """The explicit scheme's loss at a step counts the hits before that step."""
    events = hits.copy()
    events[:, STEP] += settings.scheme == "explicit"
    return events[events[:, STEP] <= settings.steps]
