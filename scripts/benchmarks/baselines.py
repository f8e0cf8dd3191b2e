"""The implicit scheme on the paper's example, as one would write it without this package."""

from typing import Any

import numpy as np

HORIZON = 0.02


def _settle(xp: Any, y: Any, alpha: float, particles: int) -> Any:
    """Which of the living survive the step, by the paper's fixed-point iteration."""
    before = count = particles - len(y)
    while True:
        hit = y <= alpha * count / particles
        count, previous = before + int(xp.count_nonzero(hit)), count
        if count == previous:
            return ~hit


def plain_loop(alpha: float, particles: int, steps: int, seed: int, xp: Any = np) -> float:
    """Drops the dead as it goes. `xp` is NumPy or CuPy."""
    random, deviation = xp.random.default_rng(seed), (HORIZON / steps) ** 0.5
    y = random.gamma(2, 1 / 3, particles)
    for _ in range(steps):
        y += deviation * random.standard_normal(len(y))
        y = y[_settle(xp, y, alpha, particles)]
    return 1 - len(y) / particles


def brownian_paths(rng: np.random.Generator, paths: int, times: Any) -> Any:
    """Brownian motion, as a user would write it for a Sampler."""
    steps = rng.standard_normal((paths, len(times) - 1)) * np.sqrt(np.diff(times))
    return np.c_[np.zeros(paths), steps.cumsum(axis=1)]


def davies_harte(alpha: float, particles: int, steps: int, seed: int, hurst: float) -> float:
    """Batched float64 circulant embedding, two paths a transform, then the plain loop."""
    random, lag = np.random.default_rng(seed), np.arange(steps + 1.0)
    power = 2 * hurst
    covariance = ((lag + 1) ** power - 2 * lag**power + abs(lag - 1) ** power) / 2
    eigenvalues = np.fft.fft(np.concatenate([covariance, covariance[-2:0:-1]])).real
    weights = np.sqrt(eigenvalues / (2 * steps)) * (HORIZON / steps) ** hurst
    z = np.empty((steps, particles))
    for first in range(0, particles, 128):
        normals = random.standard_normal((64, 4 * steps)).view(np.complex128)
        paths = np.cumsum(np.fft.fft(normals * weights)[:, :steps], axis=1)
        z[:, first : first + 128] = np.vstack([paths.real, paths.imag])[: particles - first].T
    start, alive = random.gamma(2, 1 / 3, particles), np.arange(particles)
    for step in range(steps):
        kept = _settle(np, start + z[step, alive], alpha, particles)
        start, alive = start[kept], alive[kept]
    return 1 - len(alive) / particles


def bank_loop(capital: Any, systems: int, steps: int, seed: int) -> Any:
    """Each system's final loss, all the systems at once: alpha 2, T 1, volatilities 0.8 and 0.6.

    The barrier is raised for what a path does between the steps (Broadie, Glasserman and Kou).
    """
    random, deviation = np.random.default_rng(seed), steps**-0.5
    y = np.tile(np.asarray(capital, np.float32) - 0.5826 * deviation, (systems, 1))
    lost, noise = np.zeros(systems), np.empty_like(y)
    for _ in range(steps):
        random.standard_normal(dtype=np.float32, out=noise)
        noise *= 0.8 * deviation
        y += noise
        y += (0.6 * deviation * random.standard_normal((systems, 1))).astype(np.float32)
        rows = np.flatnonzero(y.min(axis=1) <= 2 * lost)
        while rows.size:  # Only the systems with a default take another turn.
            hit = y[rows] <= 2 * lost[rows, None]
            y[rows] = np.where(hit, np.inf, y[rows])
            lost[rows] += hit.mean(axis=1)
            rows = rows[hit.any(axis=1)]
    return lost
