"""What is timed. Each case lives in a process of its own, so that its peak memory is its own."""

import importlib
import math
import os
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import psutil
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.job import make_job
from stefan_gpu._backends.sampled import keep_freed_tiles_in_process
from stefan_gpu._base.machine import available_cores
from stefan_gpu._base.progress import silent
from stefan_gpu._model.settings import Settings
from stefan_gpu._model.tiles import tile_rows
from stefan_gpu._solvers.paths.plans import whole_paths

from . import baselines, network_work
from .workloads import BANKS, CONTINUOUS, peak_memory

_READERS = ("read_initial", "loadtxt")


@dataclass(frozen=True)
class Case:
    """`who` is one of our backends, a baseline, a bare kernel, or "solve"."""

    who: str
    alpha: float
    particles: int
    steps: int
    rounds: int
    options: dict[str, Any] = field(default_factory=dict)
    problem: dict[str, Any] = field(default_factory=dict)  # changes to the paper's example


def _problem(case: Case) -> sg.Problem:
    example = {"initial": stats.gamma(2, scale=1 / 3), "horizon": baselines.HORIZON}
    return sg.Problem(case.alpha, **example | case.problem)


def _jax() -> Any:
    os.environ["JAX_PLATFORMS"] = "cpu"
    return importlib.import_module(f"{__package__}.jax_scan")


def _kernel(case: Case) -> float:
    backend: Any = get_backend("cpu")
    threads = case.options.get("threads", 1)

    def work(count: int) -> None:
        if case.who == "philox":
            backend.native.philox(backend.instruction_set, (0, 0, 0, 0), (1, 2), count)
        else:
            with backend.open(make_job(sg.Problem(1, 1, 1), Settings(1, case.steps, 1))) as system:
                system._engine.repeat_refine(count)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, [case.particles // threads] * threads))
    return 0.0


@cache
def _table_file(rows: int, columns: int) -> Any:
    """It is deleted when the process ends."""
    file = tempfile.NamedTemporaryFile(suffix=".csv")  # noqa: SIM115
    values, names = np.random.default_rng(0).random((rows, columns)), ",".join("abcd"[:columns])
    np.savetxt(file.name, values, "%.10g", ",", header=names, comments="")
    return file


def _read(case: Case) -> float:
    """Here `particles` are the rows, and `steps` the columns."""
    name = _table_file(case.particles, case.steps).name
    if case.who == "loadtxt":
        return float(np.loadtxt(name, delimiter=",", skiprows=1).sum())
    return float(np.sum(np.asarray(sg.read_initial(name, column="a", kind="samples"))))


def _transforms(case: Case) -> float:
    job = make_job(_problem(case), Settings(case.particles, case.steps, 1))
    system: Any
    with get_backend("cpu").open(job) as system:
        system._each_tile(
            whole_paths(_problem(case), job), lambda *tile: None, silent, available_cores()
        )
    return 0.0


def _function_alone(case: Case, seed: int) -> float:
    """Make every path of a Sampler once, in the solver's tiles, and do nothing with them."""
    rng, times = np.random.default_rng(seed), np.linspace(0, baselines.HORIZON, case.steps + 1)
    rows = tile_rows(case.steps)
    keep_freed_tiles_in_process()  # as the solver does, so that neither is flattered
    for first in range(0, case.particles, rows):
        case.problem["driver"].function(rng, min(rows, case.particles - first), times)
    return 0.0


def _shortfall_variance(case: Case, seed: int) -> float:
    """Return the variance of the banks' shortfall, relative to that of as many plain replicates.

    The variance of a plain study is also estimated from the weighted replicates, because a plain
    study of this size has too few in the tail to measure it.
    """
    options: dict[str, Any] = {"steps": case.steps, "seed": seed, "progress": False} | case.options
    options |= CONTINUOUS
    with warnings.catch_warnings(action="ignore"):  # Some jumps are too small to be decided.
        study = sg.replicate(BANKS, backend="cpu", **options)
        level = study.tail or 0.999
        stderr = study.expected_shortfall(level).stderr
        excess = (study.final_losses - study.loss_quantile(level).value).clip(0) / (1 - level)
    mean, mean_square = np.average([excess, excess**2], axis=1, weights=study.weights)
    return float(stderr**2 * study.replicates / (mean_square - mean**2)) if mean else math.nan


def _network(case: Case, seed: int) -> float:
    """Here `problem` has the arguments of a network's maker."""
    if "banks" in case.problem:
        network = network_work.banks(*case.problem["banks"])
    else:
        network = network_work.two_types(case.problem["types"])
    if case.who == "network loop":
        systems = case.options.get("replicates", 1)
        return float(network_work.network_loop(network, systems, case.steps, seed).mean())
    options: dict[str, Any] = {"particles": case.particles, "steps": case.steps, "seed": seed}
    options |= {"backend": "cpu", "progress": False} | case.options
    if "replicates" in options:
        return sg.replicate(network, **options).final_loss.value
    return sg.simulate(network, **options).final_loss


def _final_loss(case: Case, seed: int) -> float:
    """For the case "variance", its variance over the replicates."""
    arguments = (case.alpha, case.particles, case.steps, seed)
    if case.who == "loop":
        return baselines.plain_loop(*arguments)
    if case.who == "cupy loop":
        return baselines.plain_loop(*arguments, importlib.import_module("cupy"))
    if case.who == "jax":
        return float(_jax().final_loss(*arguments))
    if case.who == "davies-harte":
        return baselines.davies_harte(*arguments, case.problem["driver"].hurst)
    if case.who in _READERS:
        return _read(case)
    if case.who == "function":
        return _function_alone(case, seed)
    if case.who == "shortfall":
        return _shortfall_variance(case, seed)
    if case.who.startswith("network"):
        return _network(case, seed)
    if case.who == "transforms":
        return _transforms(case)
    if case.who in ("philox", "refine"):
        return _kernel(case)
    if case.who == "solve":
        model = case.problem.get("network") or _problem(case)
        limit = sg.solve(model, seed=seed, progress=False, **case.options)
        return limit.final_loss.value if limit.converged else math.nan
    options: dict[str, Any] = {
        "particles": case.particles,
        "steps": case.steps,
        "seed": seed,
    } | case.options
    if case.who == "variance":
        options.setdefault("replicates", 2)
        study = sg.replicate(_problem(case), backend="cpu", progress=False, **options)
        return float(study.final_losses.var(ddof=1))
    if "replicates" in options:
        return sg.replicate(_problem(case), backend=case.who, progress=False, **options).mean[-1]
    return sg.simulate(_problem(case), backend=case.who, progress=False, **options).final_loss


def warm_up(case: Case) -> int:
    """Imports and compiles. Returns the memory that the process then holds."""
    if case.who == "jax":
        _jax().compiled(case.particles, case.steps)
    elif case.who in _READERS:
        _read(case)
    elif case.who == "solve":
        _final_loss(replace(case, options=case.options | {"tolerance": 1e-2}), 0)
    else:
        options = {k: v for k, v in case.options.items() if k != "replicates"}
        with warnings.catch_warnings(action="ignore"):  # that so few steps are too coarse
            _final_loss(
                replace(case, particles=min(case.particles, 256), steps=16, options=options), 0
            )
    return int(psutil.Process().memory_info().rss)


def measure(case: Case, seed: int) -> tuple[float, float, int]:
    """Seconds, final loss and the process's peak memory."""
    began = time.perf_counter()
    loss = _final_loss(case, seed)
    return time.perf_counter() - began, float(loss), peak_memory()
