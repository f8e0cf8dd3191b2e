"""A study's folder: a manifest of its parameters, and a file for each finished batch."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.atomic import checked_path
from .._base.errors import FileError, one_line
from .._base.types import PathLike
from .._model import defaults, tiles
from .._model.network.network import Network
from .._model.problem import Model, Problem, feedback_of, law_of, time_grid, with_delay, with_law
from .._model.sampler import Sampler
from .._model.settings import Settings
from .._results.jumps import judge
from .._results.ledger import Batch, Ledger, verdict_rows
from .._results.node_failures import NodeFailures
from .._results.studies import Study
from .._version import __version__
from . import archive
from .archive import Arrays, Meta
from .networks import differing_parts, with_tables_of
from .problems import decode_problem, encode_problem, finest_steps
from .results import checked_weights

MANIFEST = "manifest.npz"
_BATCH = re.compile(r"replicates-(\d+)-(\d+)\.npz")
SEES_BETWEEN_SINCE = 3  # the format from which on `Settings.sees_between` holds
_BLURRED_STEPS_UNTIL = 3  # the last format whose feedback tables did not locate their steps
_REMEDY = "use another folder"
# Of a driver's description. The scales are sums, which another machine may round differently. A
# sampler's function may be renamed, and its fingerprint is compared last, with its own message.
_UNCOMPARED = ("step_size", "spread", "trials", "function", "fingerprint")


def stored_seed(path: PathLike | None) -> int | None:
    """The seed that the folder's study drew or was given, so that it resumes without one."""
    if path is None or not (checked_path(path) / MANIFEST).is_file():
        return None
    with archive.reading(checked_path(path) / MANIFEST, _REMEDY) as (meta, _):
        return int(meta["options"]["seed"])


def _identity(meta: Meta) -> dict[str, Any]:
    problem = meta["problem"]
    if problem.get("kind") == "network":
        named = {"problem": "Network", "horizon": problem["horizon"]}
    else:
        driver = {k: v for k, v in problem["driver"].items() if k not in _UNCOMPARED}
        named = {"problem": "Problem", "alpha": problem["alpha"], "horizon": problem["horizon"]}
        named["driver"] = driver
    named["common"] = problem.get("common")
    named["tail"] = None  # The options of a plain study leave it out.
    return json.loads(json.dumps({"study": meta["function"]} | named | meta["options"]))


def _same_law(stored: tuple[Meta, Arrays], given: tuple[Meta, Arrays], role: str) -> bool:
    specs = [meta["problem"].get(role, {}) | {"text": None} for meta, _ in (stored, given)]
    if stored[0]["format_version"] < 3:  # It did not note a family's settings.
        specs[1].pop("settings", None)
    # A named law is known by its parameters: its table may differ in the last bit.
    named = specs[0].get("kind") in ("scipy", "polynomial")
    data = [name for name in stored[1] if name.startswith(f"{role}_") and not named]
    return specs[0] == specs[1] and all(np.array_equal(stored[1][k], given[1][k]) for k in data)


def _other_parts(
    stored: tuple[Meta, Arrays], given: tuple[Meta, Arrays], kept: Problem, problem: Problem
) -> Iterator[tuple[str, object, object]]:
    """The laws and the function that differ, each as it was and as it is."""
    for role in ("initial", "delay"):
        if not _same_law(stored, given, role):
            old, new = (meta["problem"].get(role, {}).get("text", 0) for meta, _ in (stored, given))
            yield role, old, new if new != old else "other values"
    old, new = (feedback_of(one).shape for one in (kept, problem))
    if not old.same_as(new):
        yield "feedback", repr(old), repr(new) if repr(new) != repr(old) else "other values"


def _with_stored_feedback(problem: Problem, kept: Problem) -> Problem:
    """Go on with the folder's table if it is the one that an earlier release made of this function.

    The replicates that are added must be like those that are there.
    """
    stored, given = feedback_of(kept).shape, feedback_of(problem).shape.table
    if given and given.first_pass and stored.same_as(given.first_pass):
        return problem if stored.same_as(given) else replace(problem, feedback=stored)
    return problem


def claim(path: PathLike, function: str, problem: Model, options: Meta) -> tuple[Model, int]:
    """Starts a study's folder, or checks that it holds this study.

    Returns the problem with the stored quantile tables, from which the study must go on, and the
    folder's format version.
    """
    folder = checked_path(path)
    described, arrays = encode_problem(problem, finest_steps(options))
    arrays.pop("paths", None)
    if isinstance(problem, Problem) and isinstance(problem.driver, Sampler):
        times = time_grid(problem.horizon, finest_steps(options))
        described["driver"]["fingerprint"] = tiles.fingerprint(problem.driver, times)
    meta: Meta = {"kind": "folder", "version": __version__, "function": function}
    given = meta | {"problem": described, "options": options}, arrays
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = [item.name for item in folder.iterdir() if not item.name.startswith(".")]
    except OSError as error:
        raise FileError(f"cannot use the folder {path} ({one_line(error)}): {_REMEDY}") from error
    if MANIFEST not in held:
        if any(_BATCH.fullmatch(name) for name in held):
            raise FileError(f"{path} holds replicates but has lost its {MANIFEST}: {_REMEDY}")
        archive.write(folder / MANIFEST, *given, replace=False)

    with archive.reading(folder / MANIFEST, _REMEDY) as stored:
        version = stored[0]["format_version"]
        before, now = _identity(stored[0]), _identity(given[0])
        if version < SEES_BETWEEN_SINCE and callable(problem.common):
            now["common"].pop("outline", None)
        for name in now:
            if before.get(name) != now[name]:
                raise _another_study(path, name, before.get(name), now[name])
        kept: Any = decode_problem(stored[0]["problem"], stored[1])
        if isinstance(problem, Network):
            return _resumed_network(path, kept, problem), version
        return _resumed_problem(path, stored, given, kept, problem), version


def _another_study(path: PathLike, name: str, old: object, new: object) -> FileError:
    return FileError(
        f"{path} holds a study with {name}={old}, got {new}: "
        f"repeat its parameters to resume it, or {_REMEDY}"
    )


def _resumed_network(path: PathLike, kept: Network, network: Network) -> Network:
    if name := next(differing_parts(kept, network), None):
        raise FileError(
            f"{path} holds a study of a network that differs in its {name}: "
            f"repeat its parameters to resume it, or {_REMEDY}"
        )
    return with_tables_of(kept, network)


def _resumed_problem(
    path: PathLike,
    stored: tuple[Meta, Arrays],
    given: tuple[Meta, Arrays],
    kept: Problem,
    problem: Problem,
) -> Problem:
    if stored[0]["format_version"] <= _BLURRED_STEPS_UNTIL:
        problem = _with_stored_feedback(problem, kept)
    before, now = (meta["problem"]["driver"] for meta, _ in (stored, given))
    if before.get("fingerprint") != now.get("fingerprint"):
        raise FileError(
            f"{path} holds a study whose function {before['function']} gave other paths than "
            f"{problem.driver!r} does: restore that function, its parameters and the version of "
            f"NumPy to resume it, or {_REMEDY}"
        )
    if change := next(_other_parts(stored, given, kept, problem), None):
        raise _another_study(path, *change)
    problem = with_law(problem, law_of(problem).with_table_of(law_of(kept)))
    if (delay := feedback_of(problem).delay) and (its_delay := feedback_of(kept).delay):
        problem = with_delay(problem, delay.with_table_of(its_delay))
    return problem


def batches(path: PathLike, problem: Model, settings: Settings) -> Iterator[Batch]:
    for file in sorted(checked_path(path).iterdir()):
        if match := _BATCH.fullmatch(file.name):
            with archive.reading(file, "delete it, and its replicates are run again") as stored:
                batch = _decode_batch(*stored, problem, settings)
                if (batch.first, batch.first + len(batch.absorbed) - 1) != tuple(
                    map(int, match.groups())
                ):
                    raise ValueError("it has another batch's name")
            yield batch


def _decode_batch(meta: Meta, arrays: Arrays, problem: Model, settings: Settings) -> Batch:
    absorbed, n = arrays["absorbed"], settings.particles
    if (meta["seed"], absorbed.shape[1:]) != (settings.seed, (settings.steps + 1,)):
        raise ValueError("it belongs to another study")
    if meta["format_version"] == 1 and isinstance(problem, Problem):
        judged = (judge(problem, counts / n, n, settings.scheme, None) for counts in absorbed)
        arrays["verdicts"] = verdict_rows(judged)
    verdicts = arrays["verdicts"].reshape(len(absorbed), 3)
    jumps = arrays.get("jumps", np.zeros(0)).reshape(-1, 3)
    seconds, backend = float(meta["seconds"]), str(meta["backend"])
    events = None
    if isinstance(problem, Network):
        events = arrays["node_failures"]
        NodeFailures(events, problem, meta["first"] + len(absorbed), n, settings.steps).check()
    weights = None if settings.tail is None else checked_weights(arrays)
    return Batch(meta["first"], absorbed, verdicts, seconds, backend, jumps, events, weights)


def add(path: PathLike, settings: Settings, batch: Batch) -> None:
    name = f"replicates-{batch.first:07d}-{batch.first + len(batch.absorbed) - 1:07d}.npz"
    meta = {"kind": "batch", "first": batch.first, "seed": settings.seed}
    meta |= {"seconds": batch.seconds, "backend": batch.backend}
    arrays: Arrays = {"absorbed": batch.absorbed, "verdicts": batch.verdicts, "jumps": batch.jumps}
    if batch.node_failures is not None:
        arrays["node_failures"] = batch.node_failures
    if batch.weights is not None:
        arrays["weights"] = batch.weights
    archive.write(checked_path(path) / name, meta, arrays, replace=False)


def load_study(path: PathLike) -> Study:
    """The replicates from 0 up to the first that is missing."""
    manifest = checked_path(path) / MANIFEST
    if not manifest.is_file():
        raise FileError(f"{path} is a folder with no study in it: pass a saved .npz file")
    with archive.reading(manifest) as (meta, arrays):
        if meta["function"] != "replicate":
            raise FileError(
                f"{path} holds the parts of a {meta['function']}: repeat the call or command to "
                "get its report, or load one of the folders inside"
            )
        sees_between = meta["format_version"] >= SEES_BETWEEN_SINCE
        settings = Settings(**meta["options"], sees_between=sees_between)
        ledger = Ledger(decode_problem(meta["problem"], arrays), settings)
    for batch in batches(path, ledger.problem, ledger.settings):
        ledger.enter(batch)
    finished = ledger.missing(range(len(ledger) + 1))[0]
    if finished == 0:
        raise FileError(f"{path} holds no first replicate yet: resume the study")
    return replace(ledger.study(range(finished), defaults.CONFIDENCE), version=meta["version"])
