"""Calls the function of a `Sampler` for one tile of paths, and checks what it returns."""

import math
import threading
import zlib
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import on_host
from .._base.errors import ParameterError
from .._base.types import Floats
from .path_checks import check_finite, check_starts, real_array
from .sampler import Sampler, Trial

# A tile has at most this many points, which take 4 MiB. That is enough for a function that loops
# over the steps to hide Python's overhead. Changing it would change the paths of every seed.
TILE_POINTS = 2**19
# The first word of a generator's spawn key keeps a run's paths apart from the samples below, and
# from the generators that a user spawns from the same seed, which count up from 0.
_RUN_STREAM, _SAMPLE_STREAM = 2**31, 2**31 + 1

_TRIAL_PATHS = 256  # They give the scale of a step to about 7%.
# A folder knows its function by this many paths, or by this many tiles if those hold fewer.
_FINGERPRINT_PATHS, _FINGERPRINT_TILES = 2**14, 16
_NORMAL_QUARTILE = 1.1503  # the upper quartile of a standard normal variable's absolute value
_BROWNIAN_EXTREME = 1.149  # Half of all Brownian paths go this far from 0 by the time 1.
_LARGEST_SCALE = 1e150  # Its square is still finite.
# A relative difference that float32 arithmetic on another processor stays well within.
_OTHER_MACHINE_ROUNDING = 1e-5

_ERROR_NOTE = "This error was raised by the function of "
# There is one lock for all samplers, because two functions may share a state such as a library's
# global generator. It is re-entrant, so that a function may call `sample_paths`.
_one_at_a_time = threading.RLock()


class Tile(NamedTuple):
    """Some paths in a float64 array of our own, with a checksum by which to know them again."""

    paths: Floats
    checksum: int


def tile_rows(steps: int) -> int:
    """Return the number of paths in a full tile, which depends on nothing but the grid."""
    return max(TILE_POINTS // (steps + 1), 1)


def run_tile(
    sampler: Sampler, times: Floats, rows: int, seed: int, replicate: int, number: int
) -> Tile:
    """Make the tile with this number, of one replicate of a run."""
    key = _RUN_STREAM, replicate, number
    return _tile(sampler, times, rows, np.random.SeedSequence(seed, spawn_key=key))


def _sample_tile(sampler: Sampler, times: Floats, rows: int, number: int) -> Tile:
    """Make a tile that belongs to no run, and so is the same whatever the run's seed."""
    return _tile(
        sampler, times, rows, np.random.SeedSequence(0, spawn_key=(_SAMPLE_STREAM, number))
    )


def _tile(sampler: Sampler, times: Floats, rows: int, seed: np.random.SeedSequence) -> Tile:
    subject, rng = f"the paths of {sampler!r}", np.random.Generator(np.random.PCG64(seed))
    with nullcontext() if sampler.thread_safe else _one_at_a_time:
        try:
            returned = sampler.function(rng, rows, times.copy())
        except Exception as error:
            error.add_note(
                f"{_ERROR_NOTE}{sampler!r}, when it was called as function(rng, paths, times) "
                f"for {rows:,} paths at {len(times):,} times."
            )
            raise
        # The copy is made under the lock, since the next call may reuse the function's array.
        paths = _own_copy(subject, returned, (rows, len(times)))
    with np.errstate(all="ignore"):
        sums = paths.sum(axis=1)
    if not np.isfinite(sums).all():  # One pass over the tile serves this check and the checksum.
        check_finite(subject, paths)
    check_starts(subject, paths)
    return Tile(paths, zlib.crc32(sums.tobytes() + paths[:, -1].tobytes()))


def _own_copy(subject: str, returned: Any, shape: tuple[int, int]) -> Floats:
    if returned is None:
        raise ParameterError(f"{subject} must be an array, got None: end the function with return")
    if isinstance(returned, tuple) and len(returned) != shape[0]:
        raise ParameterError(
            f"{subject} must be an array, got a tuple of {len(returned)}: return only the paths"
        )
    array = real_array(subject, returned)
    if array.shape != shape:
        remedy = "return one row for each path, and one column for each time"
        if array.shape == (shape[0], shape[1] - 1):
            remedy = "put a column of zeros in front, for the time 0"
        elif array.shape == shape[::-1]:
            remedy = "transpose the array, so that each row is one path"
        raise ParameterError(
            f"{subject} must have shape (paths, len(times)) = {shape}, got {array.shape}: {remedy}"
        )
    return np.array(on_host(array), np.float64, order="C")


def is_from_function(error: BaseException) -> bool:
    """Say whether a sampler's function raised this error, here or on a worker of a cluster."""
    return any(note.startswith(_ERROR_NOTE) for note in getattr(error, "__notes__", ()))


def not_repeated(sampler: Sampler) -> ParameterError:
    """Make the error for a function that gave two different tiles for one generator."""
    remedy = (
        "draw every random number from its argument rng, not from np.random or another "
        "generator (in SciPy, pass random_state=rng), and keep no state between calls"
    )
    if sampler.thread_safe:
        remedy += ", or leave out thread_safe=True"
    return ParameterError(
        f"{sampler!r} gave other paths when it was called again with the same rng, so a seed "
        f"would not fix the result: {remedy}"
    )


def _trial_rows(steps: int) -> int:
    return min(_TRIAL_PATHS, tile_rows(steps))


def trial(sampler: Sampler, times: Floats) -> Trial:
    """Check on a small sample that the generator decides the paths, and measure their scales."""
    rows = _trial_rows(len(times) - 1)
    paths, checksum = _sample_tile(sampler, times, rows, 0)
    if _sample_tile(sampler, times, rows, 0).checksum != checksum:
        raise not_repeated(sampler)
    is_random = (paths != paths[0]).any()  # A driver without any noise has no use for `rng`.
    if is_random and np.array_equal(_sample_tile(sampler, times, rows, 1).paths, paths):
        raise ParameterError(
            f"{sampler!r} gave the same paths for two different generators, so the particles "
            "would not be independent: draw from its argument rng and set no seed of your own, "
            "or use Paths for a fixed array"
        )
    return _measured(paths)


def _measured(paths: Floats) -> Trial:
    """Measure the scales of some paths by quantiles and means, which suit heavy tails too."""
    paths = paths.clip(-_LARGEST_SCALE, _LARGEST_SCALE)
    sizes = np.abs(np.diff(paths))
    quartiles = np.quantile(sizes, 0.75, axis=0, method="higher")
    usual_step = float(quartiles.max()) / _NORMAL_QUARTILE
    spread = float(np.median(np.abs(paths).max(axis=1))) / _BROWNIAN_EXTREME
    # There is a group for each power of two, except that the smaller half form one.
    moves = sizes[sizes > 0]
    exponents = np.frexp(moves)[1]
    groups = (exponents - int(np.median(exponents))).clip(0) if moves.size else exponents
    counts, sums = np.bincount(groups), np.bincount(groups, moves)
    shares, means = counts[counts > 0] / sizes.size, sums[counts > 0] / counts[counts > 0]
    return Trial(sizes.shape[1], usual_step, spread, tuple(shares.tolist()), tuple(means.tolist()))


def is_as_tried(sampler: Sampler, times: Floats) -> bool:
    """Say whether the function still gives its trial sample, up to another machine's rounding."""
    steps = len(times) - 1
    now = _measured(_sample_tile(sampler, times, _trial_rows(steps), 0).paths)
    scales = [
        (one.usual_step, one.spread, np.dot(one.shares, one.sizes))
        for one in (sampler._trials.get(steps, now), now)
    ]
    return bool(np.allclose(scales[0], scales[1], rtol=_OTHER_MACHINE_ROUNDING, atol=0))


def check_same_on_worker(sampler: Sampler, times: Floats) -> None:
    """Refuse a function that arrived on a worker of a cluster as another than the one sent.

    A function from a module is sent by its name, and the worker may import another version.
    """
    if not is_as_tried(sampler, times):
        raise ParameterError(
            f"{sampler!r} gives other paths on a worker of the cluster than here: install the "
            "same versions of its module and of NumPy there, and pass its parameters with "
            "functools.partial, not through variables of the module"
        )


def fingerprint(sampler: Sampler, times: Floats) -> str:
    """Return a checksum of enough paths to tell apart functions that differ only in rare events."""
    steps = len(times) - 1
    if steps not in sampler._fingerprints:
        rows = min(_FINGERPRINT_PATHS, tile_rows(steps))
        count = min(math.ceil(_FINGERPRINT_PATHS / rows), _FINGERPRINT_TILES)
        checksums = [_sample_tile(sampler, times, rows, number).checksum for number in range(count)]
        sampler._fingerprints[steps] = f"{zlib.crc32(str(checksums).encode()):08x}"
    return sampler._fingerprints[steps]
