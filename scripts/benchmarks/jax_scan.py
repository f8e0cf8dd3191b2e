"""The implicit scheme on the paper's example as one jitted JAX scan, in float32.

On a CPU `jax.random.normal` takes most of the time, because its rounds do not fuse.
Threefry written out, with a rational inverse CDF, makes the scan over twice as fast.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stefan_gpu._backends.numpy.draws import _BOTTOM, _TOP

from .baselines import HORIZON


def _threefry(seed: Any, x: Any, y: Any) -> Any:
    keys = (seed, np.uint32(0), seed ^ np.uint32(0x1BD11BDA))
    x = x + keys[0]
    for i in range(1, 6):
        for bits in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            x = x + y
            y = (y << bits | y >> (32 - bits)) ^ x
        x, y = x + keys[i % 3], y + keys[(i + 1) % 3] + np.uint32(i)
    return jnp.concatenate([x, y])


def _normals(seed: Any, step: Any, count: int) -> Any:
    words = _threefry(seed, lax.iota(jnp.uint32, (count + 1) // 2), step)[:count]
    u = ((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    w, top, bottom = -jnp.log2((1 - u) * (1 + u)), 0.0, 0.0
    for above, below in zip(_TOP, _BOTTOM, strict=True):
        top, bottom = top * w + above, bottom * w + below
    return u * top / bottom


@cache
def compiled(particles: int, steps: int) -> Any:
    def run(seed: Any, alpha: Any) -> Any:
        def advance(state: tuple[Any, Any], step: Any) -> tuple[tuple[Any, Any], Any]:
            y, before = state
            y = y + (HORIZON / steps) ** 0.5 * _normals(seed, step, particles)

            def recount(counts: tuple[Any, Any]) -> tuple[Any, Any]:
                return before + jnp.sum(y <= alpha * counts[0] / particles), counts[0]

            count, _ = lax.while_loop(lambda c: c[0] != c[1], recount, (before, before - 1))
            # Shapes are static, so the dead go to infinity instead of being dropped.
            return (jnp.where(y <= alpha * count / particles, jnp.inf, y), count), count

        # Two exponentials make Gamma(2), far faster than JAX's rejection sampler does.
        start = jax.random.exponential(jax.random.key(seed), (2, particles)).sum(axis=0) / 3
        return lax.scan(advance, (start, jnp.int32(0)), jnp.arange(steps, dtype=jnp.uint32))[1]

    return jax.jit(run).lower(np.uint32(0), np.float32(0)).compile()


def final_loss(alpha: float, particles: int, steps: int, seed: int) -> float:
    return int(compiled(particles, steps)(np.uint32(seed), np.float32(alpha))[-1]) / particles
