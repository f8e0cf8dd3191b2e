"""A small result of each kind, and the files that releases have stored."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd

import stefan_gpu as sg

from .references import example

DATA = Path(__file__).with_name("data")
DENSITY = {"density_times": [0, 0.02], "density_bins": 8}
MAKERS = {
    "run": lambda: sg.simulate(
        example(), 500, 40, seed=2**64 - 1, absorption_steps=True, **DENSITY
    ),
    "tree": lambda: sg.donsker(example(), 40, **DENSITY),
    "study": lambda: sg.replicate(example(1.3), 6, 500, 40, seed=1, sampling="sobol"),
    "variance": lambda: sg.variance_study(example(), 4, [100, 200], 8, seed=1),
    "convergence": lambda: sg.convergence_study(example(), 4, 500, [8, 16, 32], seed=1),
    "sweep": lambda: sg.sweep(example(), 3, 500, 20, alpha=[0.5, 2], seed=1),
    "critical": lambda: sg.critical_alpha(example(), 3, 500, 20, resolution=0.1, seed=1),
    "validation": lambda: sg.validate(example(), 8, 1024, 64, seed=1),
}

# What format 2 added. They also pin the random streams of those features.
_ROUGH = sg.FractionalBrownian(0.4, method="bisection")
_NOISY = sg.Problem(0.05, [0.2, 0.4, 0.8], 0.02, _ROUGH, common=_ROUGH)
_SHOCKED = sg.Problem(0.5, 0.3, 0.02, common=[0, -0.1, 0.05])
FORMAT_2 = {
    "run.npz": lambda: sg.simulate(_NOISY, 64, 40, seed=1, sampling="conditional"),
    "tree.npz": lambda: sg.donsker(_SHOCKED, 40, increments={-1: 0.75, 3: 0.25}),
    "folder": lambda replicates=2, **more: sg.replicate(
        replace(_SHOCKED, common=sg.Brownian()),
        replicates,
        64,
        40,
        seed=1,
        sampling="conditional",
        **more,
    ),
}

# What format 3 added: limits, feedback and delay, and a common path with its own times.
_FELT = sg.Problem(0.3, [0.2, 0.4, 0.8], 0.1, feedback="log", delay=0.02)
_TIMED = replace(_SHOCKED, common=pd.Series([0, -0.1, 0.05], index=[0, 0.003, 0.03]))
FORMAT_3 = {
    "limit.npz": lambda: sg.solve(_FELT, 1e-5),
    "run.npz": lambda: sg.simulate(_TIMED, 64, 40, seed=1, monitoring="continuous"),
    "folder": lambda replicates=2, **more: sg.replicate(_FELT, replicates, 64, 40, seed=1, **more),
}


@cache
def made(kind):
    return MAKERS[kind]()
