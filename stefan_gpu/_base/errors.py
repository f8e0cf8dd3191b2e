"""The exceptions that a user's input or machine can cause."""


class StefanError(Exception):
    """Base of every error that this package raises on purpose."""


class ParameterError(StefanError, ValueError):
    """An argument is of the wrong kind or out of range."""


class BackendError(StefanError, RuntimeError):
    """The requested backend does not work on this machine."""


# MemoryError must come first, or Dask cannot bring the error back from a worker.
class ResourceError(MemoryError, StefanError):
    """The work does not fit in the memory that is available or allowed."""


class FileError(StefanError, OSError, ValueError):
    """A file or folder cannot be read, understood or written."""


def one_line(cause: object, limit: int | None = 200) -> str:
    """An error or a text on one line. An OSError leaves out its number and its path."""
    text = " ".join((getattr(cause, "strerror", None) or str(cause)).split())
    text = text or type(cause).__name__
    return text if limit is None or len(text) <= limit else text[: limit - 3] + "..."
