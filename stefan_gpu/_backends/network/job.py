"""Some replicates of a network, ready for a backend. It mirrors kernels/network.h."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.types import Floats, Singles
from .layout import Layout

NETWORK = np.dtype(
    [(name, "u8") for name in ("nodes", "first_edges", "creditors", "weights")]
    + [(name, "u8") for name in ("knots", "base", "slope", "guide", "positions", "common")]
    + [("common_stride", "u8"), ("common_rows", "u4"), ("node_count", "u4")]
)
SURVIVES = -1  # in place of the step at which a particle fails


class Failures(NamedTuple):
    """What a backend finds. Both arrays have the shape (replicates, nodes * particles)."""

    steps: NDArray[np.int32]  # at which each particle hit its barrier, or SURVIVES
    values: Singles  # of its path at that step, or 0

    @classmethod
    def none(cls, shape: tuple[int, int]) -> "Failures":
        """Make the arrays of a system in which nobody has failed yet."""
        return cls(np.full(shape, SURVIVES, np.int32), np.zeros(shape, np.float32))


class NetworkBytes(NamedTuple):
    """The most memory that a backend takes for each particle and each node of one system."""

    particle: int
    node: int


@dataclass(frozen=True)
class NetworkJob:
    """Consecutive replicates of a network, from `first_replicate` on."""

    layout: Layout
    # The common paths as the barriers feel them, with shape (replicates or 1, rows, steps + 1).
    common: Floats
    first_replicate: int = 0
    replicates: int = 1
    threads: int = 1
    memory: int = 2**62  # bytes

    @property
    def shape(self) -> tuple[int, int]:
        """The number of replicates, and that of the particles in all the nodes of one."""
        return self.replicates, len(self.layout.nodes) * self.layout.particles

    def params(self) -> Any:
        """Return the kernels' Params, in which `particles` counts those of one node."""
        params = np.array([self.layout.params]).view(np.recarray)[0]
        params.first_replicate = self.first_replicate
        return params

    def tables(self) -> dict[str, NDArray[Any]]:
        """Return the arrays that the kernels' Network points to, apart from the empty ones."""
        layout = self.layout
        tables = {
            "nodes": layout.nodes.view(np.uint8),
            "first_edges": layout.first_edges,
            "creditors": layout.creditors,
            "weights": layout.weights,
            "positions": layout.positions,
            "common": np.ascontiguousarray(self.common),
            **layout.laws._asdict(),
        }
        return {name: table for name, table in tables.items() if table.size}

    def packed(self, addresses: dict[str, int]) -> bytes:
        """Return the kernels' Network, given where the backend keeps the `tables`."""
        network = np.zeros(1, NETWORK)
        for name, address in addresses.items():
            network[name] = address
        network["common_stride"] = self.common[0].size if len(self.common) > 1 else 0
        network["common_rows"] = self.common.shape[1]
        network["node_count"] = len(self.layout.nodes)
        return network.tobytes()

    def barriers(self, pressures: Any, replicate: Any, node: Any, step: Any) -> Floats:
        """Compute `node_barrier` of kernels/network.h, for arrays that broadcast together."""
        nodes, time = self.layout.nodes, step / self.layout.steps
        common = self.common[replicate % len(self.common), nodes["common_row"][node], step]
        point, drift, loading, lift, quantum, per_unit = (
            nodes[name][node]
            for name in ("point", "drift", "loading", "raise", "quantum", "per_unit")
        )
        unharmed = point + drift * time + loading * common
        return (pressures * quantum - unharmed + lift * (time > 0)) * per_unit
