"""The container of every stored file: an .npz of plain arrays, with a JSON text as `meta`."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.atomic import checked_path, unreadable, writing
from .._base.errors import FileError, ResourceError, one_line
from .._base.machine import available_memory, size_text
from .._base.types import PathLike

FORMAT = "stefan-gpu"
FORMAT_VERSION = 4

Meta = dict[str, Any]
Arrays = dict[str, NDArray[Any]]

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError)


def write(path: PathLike, meta: Meta, arrays: Arrays, replace: bool = True) -> None:
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION} | meta)
    with (
        writing(path, replace) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, True, 1) as archive,
    ):
        for name, array in ({"meta": np.array(text)} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _contents(path: PathLike) -> tuple[Meta, Arrays]:
    foreign = FileError(f"{path} is not a saved stefan-gpu result: pass an .npz file that it saved")
    with open(checked_path(path), "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip is not None
            size, free = sum(item.file_size for item in archive.zip.infolist()), available_memory()
            if size > free:
                raise ResourceError(
                    f"{path} unpacks to {size_text(size)} and {size_text(free)} is free: "
                    "read single arrays from it with numpy.load"
                )
            try:
                meta = json.loads(str(archive["meta"]))
            except (KeyError, ValueError):
                raise foreign from None
            if not isinstance(meta, dict) or meta.get("format") != FORMAT:
                raise foreign
            if meta["format_version"] > FORMAT_VERSION:
                raise FileError(
                    f"{path} has format version {meta['format_version']}, and this release reads "
                    f"up to version {FORMAT_VERSION}: upgrade stefan-gpu"
                )
            return meta, {name: archive[name] for name in archive.files if name != "meta"}


@contextmanager
def reading(path: PathLike, remedy: str = "copy or save it again") -> Iterator[tuple[Meta, Arrays]]:
    """Gives the contents, and reports as damage whatever the caller then fails to find there."""
    checked_path(path)
    try:
        yield _contents(path)
    except (FileError, ResourceError):
        raise
    except OSError as error:
        raise unreadable(path, error) from error
    except (*_DAMAGE, AttributeError, MemoryError, RuntimeError) as error:
        raise FileError(f"{path} is truncated or damaged ({one_line(error)}): {remedy}") from error
