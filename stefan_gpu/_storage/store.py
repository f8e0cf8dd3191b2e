"""Saving and loading results."""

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
    """The result in an .npz file, or the `Study` so far in a folder."""
    if checked_path(path).is_dir():
        return folder.load_study(path)
    with archive.reading(path) as (meta, arrays):
        if meta["kind"] in ("folder", "batch"):
            raise FileError(f"{path} is one part of a study's folder: pass the folder")
        return decode(meta, arrays)
