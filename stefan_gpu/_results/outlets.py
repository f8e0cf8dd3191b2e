"""Where results can go. The package plugs files and plots in, so results know nothing of them."""

from collections.abc import Callable
from typing import Any

_plugged: dict[str, Callable[[], Callable[..., Any]]] = {}


def plug_in(loader: Callable[[], Callable[..., Any]]) -> None:
    """`loader` gives the function that serves the method of a result with the loader's name."""
    _plugged[loader.__name__] = loader


def outlet(name: str) -> Callable[..., Any]:
    return _plugged[name]()
