"""One run of a network, as `simulate` returns it."""

from dataclasses import replace

from ..._base.progress import Meter
from ..._model.network.network import Network
from ..._model.settings import Settings
from ..._results import notes
from ..._results.node_failures import REPLICATE
from ..._results.runs import Run
from .solver import NetworkSolver


def run_network(
    network: Network, settings: Settings, replicate: int | None, keep_steps: bool, meter: Meter
) -> Run:
    """Solve one replicate, by default the first. `keep_steps` keeps each particle's step."""
    solver, index = NetworkSolver(network, settings), replicate or 0
    solved, failures, common = solver.solve_in_full(range(index, index + 1), meter)
    (absorbed,), (verdict,), events, _ = solved
    assert events is not None
    events[:, REPLICATE] = 0
    return Run(
        problem=network,
        jumps=verdict.jumps,
        notes=notes.of_run(network, settings, verdict),
        common=None if common is None else common[0],
        _settings=replace(settings, backend=solver.backend.name),
        absorbed=absorbed,
        replicate=replicate,
        absorption_steps=failures.steps.reshape(-1, settings.particles) if keep_steps else None,
        _node_failures=events,
    )
