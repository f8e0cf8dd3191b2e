"""Turns a network and its settings into the arrays that the kernels read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.types import Floats, Mask, Singles, Sums, Words
from ..._model.network.monitoring import Monitoring, monitoring_of
from ..._model.network.network import Network, matrix_of, nodes_of
from ..._model.network.nodes import POINT
from ..._model.network.precision import centre_of
from ..._model.problem import Problem
from ..._model.quantiles import QuantileTable
from ..._model.settings import Settings
from ..boundary import rounded_down
from ..job import Quantiles, make_job, single_positions, single_quantiles

# Mirrors Node in kernels/network.h, which explains the fields.
NODE = np.dtype(
    [(name, "f8") for name in ("point", "drift", "loading", "raise", "quantum", "per_unit")]
    + [("law_scale", "f8"), ("first_value", "u8")]
    + [(name, "u4") for name in ("start_kind", "law", "common_row", "noisy")]
)
AT_POINT, FROM_LAW, FROM_POSITIONS = range(3)

# A node's whole exposure is under 2**62 quanta. That leaves a signed 64-bit sum room for the
# weights, which are rounded up.
_PRESSURE_BITS = 62
# The rounding of one edge may be this share of the node's smallest length. It is about the
# precision of the float32 paths.
_COARSEST_ROUNDING = 1e-6
# Lengths stay within these, as for a `Problem`, so that no product of two overflows.
SHORTEST, LONGEST = 1e-140, 1e140
_FARTHEST_START = 1e15  # spreads of the noise, beyond which float32 starts would be clipped
_BULK = np.array([0.01, 0.99])  # the quantiles that tell how far from 0 a law lies
_STANDARD = Problem(0.0, 0.0, 1.0)  # Every node's paths are those of this problem.


@dataclass(frozen=True, eq=False)
class Layout:
    """What all the replicates of a network share. Edges are listed by debtor."""

    params: Any  # one record of dtype PARAMS
    particles: int  # in each node
    steps: int
    is_implicit: bool
    nodes: NDArray[Any]  # of dtype NODE
    first_edges: Sums
    creditors: Words
    weights: Sums  # the pressure of one failed particle, in the creditor's quanta
    laws: Quantiles  # all the tables, one after another
    positions: Singles
    monitoring: Monitoring

    @property
    def nbytes(self) -> int:
        """The memory that the kernels' tables take."""
        tables = self.nodes, self.first_edges, self.creditors, self.weights, self.positions
        return sum(table.nbytes for table in (*tables, *self.laws))

    def weight_matrix(self) -> Any:
        """Return the weights as a sparse array whose rows are creditors."""
        from scipy import sparse

        edges = self.weights.view(np.int64), self.creditors, self.first_edges.view(np.int64)
        return sparse.csc_array(edges, shape=(len(self.nodes), len(self.nodes)))


def layout_of(network: Network, settings: Settings) -> Layout:
    """Return the layout. The network keeps the last one, since each task of a study asks again."""
    key = settings.options(), settings.prune
    kept = vars(network).get("_layout")
    if kept is None or kept[0] != key:
        kept = vars(network)["_layout"] = key, _new_layout(network, settings)
    return kept[1]


def _new_layout(network: Network, settings: Settings) -> Layout:
    given, particles = nodes_of(network), settings.particles
    standard = make_job(
        _STANDARD, replace(settings, particles=len(given) * particles, monitoring="grid")
    )
    standard.params.particles = particles
    spreads = given.volatility * math.sqrt(network.horizon)
    law_sizes = [float(np.abs(law.table.ppf(_BULK)).max()) for law in given.starts.laws]
    distances = np.abs(given.starts.points) + np.array([*law_sizes, 0.0])[given.starts.law_numbers]
    _check_lengths(network, spreads, distances)

    monitoring = monitoring_of(network, settings.steps, settings.monitoring)
    nodes = np.zeros(len(given), NODE)
    nodes["point"], nodes["drift"] = given.starts.points, given.drift * network.horizon
    nodes["loading"], nodes["raise"] = given.loadings, monitoring.raises
    nodes["common_row"], nodes["noisy"] = monitoring.rows, spreads > 0
    # A node without noise has a power of two as its unit, which keeps a tie exact.
    units = np.where(spreads > 0, spreads * standard.unit, _power_of_two_over(distances))
    nodes["per_unit"] = 1 / units
    laws, positions = _place_laws(network, nodes, particles, law_sizes)
    nodes["quantum"] = _quanta(network, particles, np.maximum(spreads, distances))

    by_debtor = matrix_of(network).tocsc()
    # Rounding up makes a node fail when its loss is exactly what it has.
    whole = np.ceil(by_debtor.data / nodes["quantum"][by_debtor.indices]).astype(np.int64)
    weights = -(-whole // particles)
    return Layout(
        standard.params,
        particles,
        settings.steps,
        settings.scheme == "implicit",
        nodes,
        by_debtor.indptr.astype(np.uint64),
        by_debtor.indices.astype(np.uint32),
        weights.astype(np.uint64),
        laws,
        positions,
        monitoring,
    )


def _power_of_two_over(lengths: Any) -> Floats:
    return np.ldexp(1.0, np.frexp(np.maximum(lengths, SHORTEST))[1])


def _refuse(network: Network, faulty: Mask, values: Floats, rule: str, remedy: str) -> None:
    if faulty.any():
        node = int(faulty.argmax())
        raise ParameterError(
            f"{rule}, which fails at {faulty.sum():,} of the nodes, first with {values[node]:g} at "
            f"node {checks.shown(network.labels[node])}: {remedy}"
        )


def _check_lengths(network: Network, spreads: Floats, distances: Floats) -> None:
    given = nodes_of(network)
    with np.errstate(over="ignore"):
        lengths = {
            "initial": distances,
            "volatility * sqrt(horizon)": spreads,
            "drift * horizon": np.abs(given.drift) * network.horizon,
            "a loading": np.abs(given.loadings),
            "a node's total exposure": matrix_of(network) @ np.ones(len(given)),
        }
    for name, length in lengths.items():
        rule = f"{name} must be at most {LONGEST:g} in size"
        _refuse(network, length > LONGEST, length, rule, "use larger units")
    least = np.where(given.starts.law_numbers == POINT, 0.0, distances / _FARTHEST_START)
    _refuse(
        network,
        (given.volatility > 0) & (spreads < np.maximum(least, SHORTEST)),
        spreads,
        f"volatility * sqrt(horizon) must be 0, or at least {SHORTEST:g} and "
        f"{1 / _FARTHEST_START:g} times the size of a law",
        "set that volatility to 0",
    )


def _quanta(network: Network, particles: int, scales: Floats) -> Floats:
    """Choose each node's unit of pressure: the least power of two that its exposures allow."""
    matrix = matrix_of(network)
    totals = matrix @ np.ones(len(scales))
    quanta = np.ldexp(_power_of_two_over(totals), -_PRESSURE_BITS)
    exposed = np.flatnonzero(np.diff(matrix.indptr))
    smallest = np.full(len(scales), np.inf)
    if len(exposed):
        smallest[exposed] = np.minimum.reduceat(matrix.data, matrix.indptr[exposed])
    # A node that starts at 0 without noise has no scale, and fails at once.
    too_coarse = particles * quanta > _COARSEST_ROUNDING * np.maximum(scales, smallest)
    _refuse(
        network,
        too_coarse & (scales > 0),
        totals,
        "a node's total exposure must be small enough for its other exposures to count beside it",
        "lower the largest exposures, to a million times the node's start at most",
    )
    return quanta


def _single_starts(starts: Floats) -> Singles:
    """Round down to float32, so that a particle still fails if it loses exactly its start."""
    return single_positions(rounded_down(starts).astype(np.float64))


def _centred_quantiles(table: QuantileTable, centre: float, unit: float) -> Quantiles:
    low, high = table.low - centre, table.high - centre
    quantiles = single_quantiles(QuantileTable(table.knots, low, high), unit)
    with np.errstate(over="ignore"):
        quantiles.base[low == high] = _single_starts(low[low == high] / unit)
    return quantiles


def _place_laws(
    network: Network, nodes: NDArray[Any], particles: int, law_sizes: list[float]
) -> tuple[Quantiles, Singles]:
    """Join the nodes' tables and their given positions, and tell each node where its own are."""
    starts = nodes_of(network).starts
    empty = Quantiles(*(np.zeros(0, kind) for kind in ("u4", "f4", "f4", "u4")))
    tables: list[Quantiles] = []
    positions: list[Singles] = []
    cell_count = 0
    for number, law in enumerate(starts.laws):
        members, source = np.flatnonzero(starts.law_numbers == number), law.for_particles(particles)
        nodes["point"][members] = centre = centre_of(law)
        if isinstance(source, QuantileTable):
            unit = float(_power_of_two_over(law_sizes[number]))
            nodes["start_kind"][members], nodes["law"][members] = FROM_LAW, len(tables)
            nodes["first_value"][members] = cell_count
            nodes["law_scale"][members] = unit * nodes["per_unit"][members]
            tables.append(_centred_quantiles(source, centre, unit))
            cell_count += len(source.knots)
            continue
        for node in members:
            nodes["start_kind"][node] = FROM_POSITIONS
            nodes["first_value"][node] = particles * len(positions)
            with np.errstate(over="ignore"):
                positions.append(_single_starts((source - centre) * nodes["per_unit"][node]))
    joined = Quantiles(*map(np.concatenate, zip(empty, *tables, strict=True)))
    return joined, np.concatenate([np.zeros(0, np.float32), *positions])
