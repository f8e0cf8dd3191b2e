"""Particle and tree solvers for the supercooled Stefan problem."""

import lazy_loader

# The stub beside this file lists the names. Each loads on first use, so --help starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
