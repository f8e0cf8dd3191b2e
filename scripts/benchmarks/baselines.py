"""The implicit scheme on the paper's example, as one would write it without this package."""

from collections.abc import Callable
from functools import cache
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


@cache
def _jitted(particles: int, steps: int) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp
    from jax import lax

    def run(key: Any, alpha: Any) -> Any:
        def step(state: tuple[Any, Any], key: Any) -> tuple[tuple[Any, Any], Any]:
            y, before = state
            y = y + (HORIZON / steps) ** 0.5 * jax.random.normal(key, y.shape)

            def recount(counts: tuple[Any, Any]) -> tuple[Any, Any]:
                return before + jnp.sum(y <= alpha * counts[0] / particles), counts[0]

            count, _ = lax.while_loop(lambda c: c[0] != c[1], recount, (before, before - 1))
            # Shapes are static, so the dead go to infinity instead of being dropped.
            return (jnp.where(y <= alpha * count / particles, jnp.inf, y), count), count

        first, rest = jax.random.split(key)
        # Two exponentials make Gamma(2), far faster than JAX's rejection sampler does.
        start = jax.random.exponential(first, (2, particles)).sum(axis=0) / 3
        return lax.scan(step, (start, jnp.int32(0)), jax.random.split(rest, steps))[1]

    compiled = jax.jit(run).lower(jax.random.key(0, impl=_GENERATOR), jnp.float32(0)).compile()
    return lambda seed, alpha: compiled(jax.random.key(seed, impl=_GENERATOR), jnp.float32(alpha))


_GENERATOR = "threefry2x32"  # the fastest of JAX's three on a CPU


def compile_jax(particles: int, steps: int) -> None:
    _jitted(particles, steps)


def jax_scan(alpha: float, particles: int, steps: int, seed: int) -> float:
    """One jitted scan, in float32."""
    return int(_jitted(particles, steps)(seed, alpha)[-1]) / particles
