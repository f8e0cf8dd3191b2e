"""The checked options of a particle run."""

import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from . import defaults
from .network.network import Network
from .network.options import check_options, default_particles
from .problem import Model, checked_problem, continuity_shift, law_of, noise_of

_INTERNAL = ("stride", "common_steps", "one_common_path", "sees_between", "times", "tail")
_DRAWN_BITS = 48  # Such a seed stays exact in JSON readers and spreadsheets, which keep 15 digits.


@dataclass(frozen=True)
class Settings:
    particles: int
    steps: int
    seed: int
    scheme: str = defaults.SCHEME
    sampling: str = defaults.SAMPLING
    monitoring: str = defaults.MONITORING
    backend: str = defaults.BACKEND
    prune: bool = True
    threads: int | None = None
    max_memory: int | None = None
    # Whole paths are made on a grid this many times finer, so that coarse runs nest in fine ones.
    stride: int = 1
    # Likewise the grid on which a random common path is drawn, if not the run's.
    common_steps: int | None = None
    one_common_path: bool = False  # All the replicates get that of replicate 0.
    # Whether continuous monitoring looks at a given path between the steps. The replicates in
    # folders of format 2 did not, and those that are added to one must be like them.
    sees_between: bool = True
    # The times of an uneven grid, on which `solve` makes conditional runs. The problem's common
    # path is then an array with a value for each of them, and its driver has no drift.
    times: tuple[float, ...] | None = None
    # The level for which the common path is shifted. Only `tail.with_tail` sets it.
    tail: float | None = None

    @property
    def is_conditional(self) -> bool:
        return self.sampling == "conditional"

    def options(self) -> dict[str, Any]:
        """The arguments of `simulate` that decide the answer."""
        names = ("particles", "steps", "seed", "scheme", "sampling", "monitoring")
        options = {name: getattr(self, name) for name in names}
        return options if self.tail is None else options | {"tail": self.tail}


def checked_seed(seed: Any) -> int:
    """A generator moves on, so that each call gets another seed. A sequence gives the same."""
    if seed is None:
        return secrets.randbits(_DRAWN_BITS)
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**_DRAWN_BITS))
    return checks.count("seed", seed, 0, checks.MAX_SEED)


def _optional_count(name: str, value: Any, high: int) -> int | None:
    return None if value is None else checks.count(name, value, 1, high)


def _sizes(problem: Model, particles: Any, steps: Any, replicates: int | None) -> tuple[int, int]:
    particles = _optional_count("particles", particles, checks.MAX_PARTICLES)
    steps = _optional_count("steps", steps, checks.MAX_STEPS)
    if isinstance(problem, Network):
        particles = particles or default_particles(problem)
    else:
        positions = law_of(checked_problem(problem)).positions
        if particles is None and positions is not None:
            particles = len(positions)
        particles, steps = noise_of(problem).sizes(particles, steps, replicates)
    if particles is None:
        raise ParameterError("particles is missing: pass, say, particles=10**6")
    if steps is None:
        raise ParameterError("steps is missing: pass, say, steps=3200")
    return (
        checks.count("particles", particles, 1, checks.MAX_PARTICLES),
        checks.count("steps", steps, 1, checks.MAX_STEPS),
    )


def checked_settings(problem: Model, replicates: int | None = None, /, **options: Any) -> Settings:
    """Settings for a lone run, or for replicates 0 to `replicates` - 1."""
    if options.pop("tail", None) is not None:
        raise ParameterError(
            "tail gives the replicates weights, which only replicate can use: leave tail out, or "
            "call replicate once for each setting"
        )
    known = [name for name in Settings.__dataclass_fields__ if name not in _INTERNAL]
    if unknown := [name for name in options if name not in known]:
        raise ParameterError(f"unknown option {unknown[0]!r}: the options are {', '.join(known)}")
    unset: dict[str, Any] = dict.fromkeys(("particles", "steps", "seed"))
    given = Settings(**unset | options)
    settings = Settings(
        *_sizes(problem, given.particles, given.steps, replicates),
        seed=checked_seed(given.seed),
        scheme=checks.choice("scheme", given.scheme, defaults.SCHEMES),
        sampling=checks.choice("sampling", given.sampling, defaults.SAMPLINGS),
        monitoring=checks.choice("monitoring", given.monitoring, defaults.MONITORINGS),
        backend=checks.choice("backend", given.backend, defaults.BACKENDS),
        prune=checks.flag("prune", given.prune),
        threads=_optional_count("threads", given.threads, checks.MAX_THREADS),
        max_memory=_optional_count("max_memory", given.max_memory, 2**62),
    )
    if isinstance(problem, Network):
        check_options(problem, settings.particles, settings.sampling, settings.monitoring)
        return settings
    if settings.monitoring == "continuous":
        continuity_shift(problem, 1.0, 1)  # It refuses the paths for which none is known.
    noise_of(problem).prepare(problem.horizon, settings.steps)
    return settings


def avalanche(particles: int) -> int:
    """n**(2/3), rounded down. Even critical avalanches are no larger, and vanish as n grows."""
    root = round(particles ** (2 / 3))
    return root - (root**3 > particles**2)
