"""Writes that leave either the whole new file or what was there before."""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from . import checks
from .errors import FileError, ParameterError, one_line
from .types import PathLike

RESULT_SUFFIXES = (".npz", ".csv", ".json")
PLOT_SUFFIXES = (".png", ".svg", ".pdf")
UNFINISHED = ".unfinished"


def checked_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise ParameterError(f"a path must name a file or folder, got {checks.shown(path)}")
    return Path(os.path.expanduser(path))


def suffix_of(path: PathLike, allowed: Collection[str]) -> str:
    suffix = checked_path(path).suffix.lower()
    if suffix not in allowed:
        raise FileError(f"cannot tell the format of {path}: end its name in {', '.join(allowed)}")
    return suffix


def unreadable(path: PathLike, error: OSError) -> FileError:
    return FileError(f"cannot read {path} ({one_line(error)}): check the path")


@contextmanager
def _scratch(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """The file that `path` leads to, and an unused name beside it that is removed afterwards."""
    target = Path(os.path.realpath(checked_path(path)))
    scratch = target.with_name(f".{secrets.token_hex(8)}{UNFINISHED}")
    try:
        if not target.parent.is_dir():
            raise FileError(f"cannot write {path}: create the folder {target.parent} first")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise FileError(f"cannot write {path}: it is read-only or no file; choose another name")
        yield target, scratch
    except FileError:
        raise
    except OSError as error:
        raise FileError(
            f"cannot write {path} ({one_line(error)}): make room there or choose another place"
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_writable(path: PathLike) -> None:
    with _scratch(path) as (_, scratch):
        scratch.write_bytes(b"\0")


@contextmanager
def writing(path: PathLike, replace: bool = True) -> Iterator[BinaryIO]:
    """With `replace=False`, a file that another process made meanwhile stays as it is."""
    with _scratch(path) as (target, scratch):
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            with suppress(OSError):  # Some file systems have no links.
                os.link(scratch, target)
            if target.exists():
                return
        elif target.exists():
            with suppress(OSError):
                scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
