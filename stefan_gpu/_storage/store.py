"""Saving and loading results."""

from __future__ import annotations

from typing import Any

from .._base.atomic import RESULT_SUFFIXES, checked_path, suffix_of, writing
from .._base.errors import FileError
from .._base.types import PathLike
from .._results.runs import Result
from . import archive, export, folder
from .results import decode, encode


def save(result: Result, path: PathLike) -> None:
    suffix = suffix_of(path, RESULT_SUFFIXES)
    if suffix == ".npz":
        archive.write(path, *encode(result))
    else:
        with writing(path) as file:
            (export.write_csv if suffix == ".csv" else export.write_json)(result, file)


def load(path: PathLike) -> Any:
    """Reopen a saved result, or the folder of a study.

    Files from every earlier release can be opened. Nothing is unpickled, so opening a file runs no
    code from it.

    Parameters
    ----------
    path : str or path-like
        An ``.npz`` file that a result's ``save`` method wrote, or the ``folder`` of `replicate`.

    Returns
    -------
    Limit, Run, Tree, Study or Report
        The result that was saved. For a folder, it is the `Study` of the replicates that have
        finished so far.

    Raises
    ------
    FileError
        If the file is missing, damaged, not a result, or in the format of a newer release.

    See Also
    --------
    Run.save : Write a result to a file.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
    >>> run = sg.simulate(problem, particles=1000, steps=100, seed=1)
    >>> run.save("run.npz")
    >>> saved = sg.load("run.npz")
    >>> sg.simulate(saved.problem, **saved.options).final_loss == run.final_loss
    True
    """
    if checked_path(path).is_dir():
        return folder.load_study(path)
    with archive.reading(path) as (meta, arrays):
        if meta["kind"] in ("folder", "batch"):
            raise FileError(f"{path} is one part of a study's folder: pass the folder")
        return decode(meta, arrays)
