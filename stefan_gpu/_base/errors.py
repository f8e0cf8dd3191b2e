"""The exceptions that a user's input or machine can cause."""


class StefanError(Exception):
    """The base class of every error that this package raises on purpose.

    See Also
    --------
    ParameterError : An argument is invalid.
    BackendError : A backend or a cluster does not work.
    ResourceError : The work does not fit in memory.
    FileError : A file cannot be read or written.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> try:
    ...     sg.Brownian(volatility=-1)
    ... except sg.StefanError as error:
    ...     print(error)
    volatility must be greater than 0, got -1
    """


class ParameterError(StefanError, ValueError):
    """An argument is of the wrong kind or out of range. This is also a ``ValueError``.

    See Also
    --------
    StefanError : The base class of the package's errors.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> try:
    ...     sg.FractionalBrownian(hurst=1.2)
    ... except sg.ParameterError as error:
    ...     print(error)
    hurst must lie in (0, 1), got 1.2
    """


class BackendError(StefanError, RuntimeError):
    """A backend that you named, or a cluster, does not work. This is also a ``RuntimeError``.

    The command ``stefan-gpu doctor`` shows which backends work, and how to get the others.

    See Also
    --------
    StefanError : The base class of the package's errors.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
    >>> try:
    ...     run = sg.simulate(problem, particles=1000, steps=100, backend="cpu")
    ... except sg.BackendError:  # The package was installed without a C++ compiler.
    ...     run = sg.simulate(problem, particles=1000, steps=100, backend="numpy")
    """


# MemoryError must come first, or Dask cannot bring the error back from a worker.
class ResourceError(MemoryError, StefanError):
    """The work does not fit in the available or allowed memory. This is also a ``MemoryError``.

    The message says what would fit.

    See Also
    --------
    StefanError : The base class of the package's errors.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
    >>> try:
    ...     sg.simulate(problem, particles=10**9, steps=100, max_memory=10**8)
    ... except sg.ResourceError:
    ...     print("too large")
    too large
    """


class FileError(StefanError, OSError, ValueError):
    """A file or a folder cannot be read, understood or written.

    This is also an ``OSError`` and a ``ValueError``.

    See Also
    --------
    StefanError : The base class of the package's errors.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> try:
    ...     sg.load("missing.npz")
    ... except sg.FileError as error:
    ...     print(error)
    cannot read missing.npz...
    """


def one_line(cause: object, limit: int | None = 200) -> str:
    """An error or a text on one line. An OSError leaves out its number and its path."""
    text = " ".join((getattr(cause, "strerror", None) or str(cause)).split())
    text = text or type(cause).__name__
    return text if limit is None or len(text) <= limit else text[: limit - 3] + "..."
