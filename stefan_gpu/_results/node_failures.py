"""When the particles of a network's nodes failed, in one replicate or in many."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.errors import ParameterError
from .._base.machine import require_memory
from .._base.types import Counts, Floats
from .._model.network.network import Network, nodes_of
from .._model.problem import Model

# A row says that so many particles of a node were counted as failed at a step of a replicate.
# Rows are sorted, and only steps with a failure have one, so a bank has one row at most.
Events = NDArray[np.int32]
REPLICATE, NODE, STEP, COUNT = range(4)


@dataclass(frozen=True, eq=False)
class NodeFailures:
    """The summaries of a table of events. Replicates are numbered from 0."""

    events: Events
    network: Network
    replicates: int
    particles: int  # in each node
    steps: int
    weights: Floats | None = None  # of the replicates, if they are not all 1

    @property
    def node_count(self) -> int:
        """The number of nodes."""
        return len(nodes_of(self.network))

    def check(self) -> None:
        """Raise ValueError unless the events fit the sizes, as those of a damaged file may not."""
        limits = self.replicates, self.node_count, self.steps + 1, self.particles + 1
        if self.events.shape[1:] != (4,) or not ((self.events >= 0) & (self.events < limits)).all():
            raise ValueError("its failures do not match its nodes and steps")

    def absorbed(self) -> NDArray[Any]:
        """Count the failed particles of each replicate by each step, weighted by the sizes."""
        replicate, node, step, count = self.events.T
        sizes, points = nodes_of(self.network).sizes, np.int64(self.steps + 1)
        # A curve is constant between its failures. Summing only its levels, and repeating them, is
        # several times faster than summing over every step. Each curve has a level at step 0.
        firsts = np.arange(self.replicates) * points
        changes, places = np.unique(
            np.append(replicate * points + step, firsts), return_inverse=True
        )
        rows = changes // points
        columns = np.arange(len(changes)) - np.searchsorted(changes, firsts)[rows]
        levels = np.zeros((self.replicates, columns.max() + 1))
        levels[rows, columns] = np.bincount(places[: len(count)], count * sizes[node], len(changes))
        levels = np.cumsum(levels, axis=1)
        exact = levels.astype(np.int64) if (sizes == 1).all() else self._within_the_total(levels)
        lengths = np.diff(changes, append=self.replicates * points)
        return np.repeat(exact[rows, columns], lengths).reshape(self.replicates, points)

    def _within_the_total(self, levels: Floats) -> Floats:
        """Keep the rounding of the sizes from carrying a loss over 1, or a total loss under it."""
        replicate, node, _, count = self.events.T
        matters, everybody = nodes_of(self.network).sizes > 0, self.particles * self.node_count
        failed = np.bincount(replicate, count * matters[node], self.replicates)
        is_total = failed == self.particles * np.count_nonzero(matters)
        levels[is_total[:, None] & (levels == levels[:, -1:])] = everybody
        return np.minimum(levels, everybody)

    def final_losses(self) -> Any:
        """Return each node's final loss, in a sparse array with a row for each replicate."""
        from scipy import sparse

        replicate, node, _, count = self.events.T
        shape = self.replicates, self.node_count
        table = sparse.csc_array((count.astype(np.float64), (replicate, node)), shape)
        table.data /= self.particles
        return table

    def _weighted_counts(self) -> Floats:
        """Return the count of each event, times the weight of its replicate."""
        counts = self.events[:, COUNT].astype(np.float64)
        return counts if self.weights is None else counts * self.weights[self.events[:, REPLICATE]]

    def _as_loss(self, summed_counts: NDArray[Any]) -> Floats:
        """Turn sums of `_weighted_counts` into a node's mean loss."""
        total_weight = self.replicates if self.weights is None else self.weights.sum()
        return np.minimum(summed_counts / (self.particles * total_weight), 1.0)

    def mean_losses(self) -> Floats:
        """Return each node's final loss, averaged over the replicates."""
        failed = np.bincount(self.events[:, NODE], self._weighted_counts(), self.node_count)
        return self._as_loss(failed)

    def mean_times(self) -> Floats:
        """Return the mean time at which each node's particles failed, or NaN if none did."""
        node, counts = self.events[:, NODE], self._weighted_counts()
        failed = np.bincount(node, counts, self.node_count)
        summed_steps = np.bincount(node, counts * self.events[:, STEP], self.node_count)
        mean_steps = summed_steps / np.where(failed > 0, failed, np.nan)
        return mean_steps * (self.network.horizon / self.steps)

    def mean_curves(self, chosen: Counts) -> Floats:
        """Return the loss of the chosen nodes at each step, averaged over the replicates."""
        from scipy import sparse

        require_memory("the nodes' curves", len(chosen), 3 * 8 * (self.steps + 1), "nodes")
        places = self.events[:, NODE], self.events[:, STEP]
        shape = self.node_count, self.steps + 1
        rises = sparse.csr_array((self._weighted_counts(), places), shape)[chosen].toarray()
        return self._as_loss(np.cumsum(rises, axis=1))

    def most_endangered(self, count: int) -> Counts:
        """Find the nodes with the highest losses. Among equal ones, the earlier come first."""
        return np.lexsort((self.mean_times(), -self.mean_losses()))[:count]


def node_numbers(network: Model, labels: Any) -> Counts:
    """Find the nodes with these labels, or all of them for None. One label may stand alone."""
    if not isinstance(network, Network):
        raise ParameterError("node_curves needs the result of a Network: a Problem has one loss")
    if labels is None:
        return np.arange(len(network.labels))
    places = {label: place for place, label in enumerate(network.labels)}
    is_list = hasattr(labels, "__iter__") and not isinstance(labels, str)
    try:
        is_one = not is_list or (isinstance(labels, tuple) and labels in places)
        return np.array([places[label] for label in ([labels] if is_one else labels)], np.int64)
    except (KeyError, TypeError) as error:
        offender = error.args[0] if isinstance(error, KeyError) else labels
        raise ParameterError(
            f"no node has the label {checks.shown(offender)}: choose among those in "
            f"problem.labels, such as {checks.shown(network.labels[0])}"
        ) from None
