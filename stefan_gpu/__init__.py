"""Particle and tree solvers for the supercooled Stefan problem."""

import lazy_loader

from . import _wiring  # noqa: F401  It gives results their `save`, `to_frame` and `plot`.

# The stub beside this file lists the names. Each loads on first use, so --help starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
