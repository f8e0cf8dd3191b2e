"""The known-answer check that a compiled backend must pass before its first use."""

import numpy as np

from .._base.errors import BackendError, one_line
from .._model.densities import TabulatedDensity
from .._model.problem import Problem
from .._model.settings import Settings
from .contract import Backend
from .cuda.backend import CudaBackend
from .job import make_job
from .numpy import draws
from .numpy.system import NumpyBackend
from .spans import Source, Span, children
from .window import Windows

# Counter, key and output, as published with Random123.
PHILOX_ANSWERS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8],
        [*[0xFFFFFFFF] * 6, 0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD],
        [
            *(0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0),
            *(0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ],
    ],
    np.uint32,
)


def _small_run(backend: Backend) -> list[np.ndarray]:
    """Paths and counts of a run with a blow-up, through each Brownian operation."""
    particles, steps = 601, 21
    problem = Problem(1.5, TabulatedDensity([0, 0.1, 2], [0, 1, 0]), 0.03)
    whole = Span(1, 0, steps)
    with backend.open(make_job(problem, Settings(particles, steps, seed=2**63 + 1))) as system:
        answers = [system.trace(0, 67, np.arange(steps + 1, dtype=np.uint32)).view(np.uint32)]
        system.refine(Source(-1, 0, whole), 0, whole, np.array([particles], np.uint32))
        absorbed = 0
        for i, span in enumerate(children(steps, whole)):
            high = np.full((1, span.end - span.begin), particles)
            windows = Windows(span.begin + 1, high.size, absorbed, absorbed, high)
            outcome = system.sweep(Source(0, i, span), windows)
            absorbed = outcome.absorbed(0)
            answers.append(outcome.counts)
    return answers


def _check_device_draws(backend: CudaBackend) -> None:
    device, count = backend.device(2**20), len(PHILOX_ANSWERS)
    words, normals = device.empty((count, 4)), device.empty((count, 4), np.float32)
    inputs = device.upload(PHILOX_ANSWERS[:, :6])
    device.launch(
        "philox_normals", (1,), 32, inputs=inputs, count=count, words=words, normals=normals
    )
    if not np.array_equal(words.get(), PHILOX_ANSWERS[:, 6:]):
        raise ArithmeticError("Philox gave wrong bits")
    if not np.array_equal(normals.get(), draws.normal(PHILOX_ANSWERS[:, 6:].copy())):
        raise ArithmeticError("the normals were rounded differently")


def check(backend: Backend) -> None:
    try:
        if isinstance(backend, CudaBackend):
            _check_device_draws(backend)
        if not all(map(np.array_equal, _small_run(backend), _small_run(NumpyBackend()))):
            raise ArithmeticError("a small run differed from NumPy's")
    except Exception as error:  # Compilers and drivers fail in many ways.
        raise BackendError(
            f"it failed its known-answer check ({one_line(error)}): use another backend, and "
            "update the driver or reinstall stefan-gpu"
        ) from error
