"""Particle and tree solvers for the supercooled Stefan problem."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import VERSION as __version__

if TYPE_CHECKING:
    from ._densities import PolynomialDensity, TabulatedDensity
    from ._drivers import Brownian, FractionalBrownian, Paths
    from ._errors import BackendError, FileError, ParameterError, ResourceError, StefanError
    from ._estimates import Estimate
    from ._files.initial import read_initial
    from ._files.store import load
    from ._jumps import Jump
    from ._problem import Problem
    from ._results import Density, Run, Tree
    from ._solvers.donsker import donsker
    from ._solvers.simulate import sample_paths, simulate
    from ._studies.convergence import convergence_study
    from ._studies.replicate import replicate
    from ._studies.sweep import critical_alpha, sweep
    from ._studies.validate import validate
    from ._studies.variance import variance_study
    from ._study_results import Report, Study, Validation

# Names load on first use, so that the command line starts at once.
_HOMES = {
    "_densities": ("PolynomialDensity", "TabulatedDensity"),
    "_drivers": ("Brownian", "FractionalBrownian", "Paths"),
    "_errors": ("BackendError", "FileError", "ParameterError", "ResourceError", "StefanError"),
    "_estimates": ("Estimate",),
    "_files.store": ("load",),
    "_files.initial": ("read_initial",),
    "_jumps": ("Jump",),
    "_problem": ("Problem",),
    "_results": ("Density", "Run", "Tree"),
    "_solvers.donsker": ("donsker",),
    "_solvers.simulate": ("sample_paths", "simulate"),
    "_studies.convergence": ("convergence_study",),
    "_studies.replicate": ("replicate",),
    "_studies.sweep": ("critical_alpha", "sweep"),
    "_studies.validate": ("validate",),
    "_studies.variance": ("variance_study",),
    "_study_results": ("Report", "Study", "Validation"),
}

__all__ = [
    "BackendError",
    "Brownian",
    "Density",
    "Estimate",
    "FileError",
    "FractionalBrownian",
    "Jump",
    "ParameterError",
    "Paths",
    "PolynomialDensity",
    "Problem",
    "Report",
    "ResourceError",
    "Run",
    "StefanError",
    "Study",
    "TabulatedDensity",
    "Tree",
    "Validation",
    "__version__",
    "convergence_study",
    "critical_alpha",
    "donsker",
    "load",
    "read_initial",
    "replicate",
    "sample_paths",
    "simulate",
    "sweep",
    "validate",
    "variance_study",
]


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
