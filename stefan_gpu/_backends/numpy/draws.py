"""Random draws in NumPy, bit for bit as in kernels/philox.h, normal.h, streams.h and spectrum.h."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.types import Singles, Words
from ..job import Quantiles

_IID, _ANTITHETIC, _STRATIFIED, _SOBOL, _CONDITIONAL = range(5)
_LOG_EVEN = (-0.17063595, -0.29726335, -0.48046497, -1.4426997)
_LOG_ODD = (0.27270123, 0.35896152, 0.7213759)
_TOP = (4.761049e-06, 2.3239808e-04, 3.9586625e-03, 4.315818e-02, 0.3134484, 1.2533149)
_BOTTOM = (1.6461541e-07, 3.9659495e-05, 7.614959e-04, 1.571182e-02, 6.86339e-02, 1.0)


class Purpose(IntEnum):
    ENDS = 0
    BRIDGE = 1
    SPECTRUM = 2
    SCRAMBLE = 3
    COARSE = 4
    MIDPOINTS = 5
    PATH_SCRAMBLE = 6
    TAIL_SHIFT = 7


def philox(counter: Any, key: Any) -> Words:
    """Philox4x32-10 on four counter words that broadcast. The words are the first axis."""
    words: list[Any] = [np.array(c, np.uint32, ndmin=1) for c in np.broadcast_arrays(*counter)]
    c0, c1, c2, c3 = words
    key0, key1 = map(int, key)
    for _ in range(10):
        first, second = c0 * np.uint64(0xD2511F53), c2 * np.uint64(0xCD9E8D57)
        c0 = (second >> 32).astype(np.uint32) ^ c1 ^ key0
        c2 = (first >> 32).astype(np.uint32) ^ c3 ^ key1
        c1, c3 = second.astype(np.uint32), first.astype(np.uint32)
        key0, key1 = (key0 + 0x9E3779B9) % 2**32, (key1 + 0xBB67AE85) % 2**32
    return np.stack([c0, c1, c2, c3])


def _horner(x: Singles, coefficients: tuple[float, ...]) -> Singles:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total *= x
        total += coefficient
    return total


def _minus_log2(x: Singles) -> Singles:
    root_half = 0x3F3504F3
    bits = x.view(np.int32) + (0x3F800000 - root_half)
    f = ((bits & 0x007FFFFF) + root_half).view(np.float32) - 1.0
    square = f * f
    series = _horner(square, _LOG_EVEN) * f + _horner(square, _LOG_ODD) * square
    return (127 - (bits >> 23)).astype(np.float32) + series


def normal(words: Words) -> Singles:
    signed = words.view(np.int32)
    q: Any = ((signed ^ (signed >> 31)).astype(np.float32) + 0.5) * 2.0**-31
    w = _minus_log2(q * (2.0 - q))
    lower_tail = (q - 1.0) * _horner(w, _TOP) / _horner(w, _BOTTOM)
    return (lower_tail.view(np.uint32) ^ (words & 0x80000000)).view(np.float32)


def random_words(params: Any, purpose: Purpose, particle: Words, node: Any) -> Words:
    paired = int(params.sampling == _ANTITHETIC)
    words = philox(
        (particle >> paired, node, params.first_replicate, purpose + params.stream), params.key
    )
    if paired:
        words ^= (particle & 1) * np.uint32(0xFFFFFFFF)
    return words


def _reverse_bits(x: Any) -> Words:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F)):
        x = (x >> width) & mask | (x & mask) << width
    return x.byteswap()


def sobol_word(params: Any, dimension: Any, particle: Words) -> Words:
    x = np.zeros_like(particle)
    for bit in range(params.index_bits):
        x ^= (particle >> bit & 1) * params.directions[dimension, bit]
    purpose = Purpose.SCRAMBLE if params.sampling == _SOBOL else Purpose.PATH_SCRAMBLE
    key = philox((0, dimension, params.first_replicate, purpose), params.key)
    x = (x + key[0]) * (key[1] | 1)
    x ^= x * (key[2] << 1)
    x += key[3]
    x ^= x * np.uint32(0x9E3779BA)
    x ^= x * np.uint32(0xBB67AE86)
    return _reverse_bits(x)


def sobol_normals(params: Any) -> int:
    return {_SOBOL: 4, _CONDITIONAL: 64}.get(params.sampling, 0)


def sobol_normal_word(params: Any, normal: Any, particle: Words) -> Words:
    return sobol_word(params, normal + int(params.sampling == _SOBOL), particle)


def end_words(params: Any, particle: Words) -> Words:
    if sobol_normals(params):
        return np.stack([sobol_word(params, 0, particle), sobol_normal_word(params, 0, particle)])
    return random_words(params, Purpose.ENDS, particle, 0)[:2]


def bridge_words(params: Any, particle: Words, node: Any) -> Words:
    """`node` is one node, or a node of the same depth for each particle."""
    if np.size(node) and (some := int(np.ravel(node)[0])) < sobol_normals(params):
        count = 1 << some.bit_length() - 1
        return np.stack([sobol_normal_word(params, node + w * count, particle) for w in range(3)])
    return random_words(params, Purpose.BRIDGE, particle, node)[:3]


def initial_positions(params: Any, table: Quantiles, particle: Words, word: Words) -> Singles:
    if params.sampling == _STRATIFIED:
        word = ((particle.astype(np.uint64) << 32 | word) // params.particles).astype(np.uint32)
    cell = np.searchsorted(table.knots, word, side="right") - 1
    return table.base[cell] + table.slope[cell] * (word - table.knots[cell]).astype(np.float32)


def spectrum(params: Any, weights: Singles, first_pair: int, rows: int) -> NDArray[np.complex64]:
    """Each row is the spectrum of one particle's noise plus i times the next particle's."""
    half = len(weights) - 1
    particle = np.arange(2 * first_pair, 2 * (first_pair + rows), dtype=np.uint32)
    words = random_words(params, Purpose.SPECTRUM, particle[:, None], np.arange(half // 2))
    for j in range(min(sobol_normals(params), 2 * (half // 2) - 1)):
        words[j % 2, :, (j + 1) // 2] = sobol_normal_word(params, j, particle)
    normals = normal(words)
    cosines, sines = np.hstack([normals[0], normals[2]]), np.hstack([normals[1], normals[3]])
    a_cos, b_cos, a_sin, b_sin = cosines[::2], cosines[1::2], sines[::2], sines[1::2]

    out = np.empty((rows, 2 * half), np.complex64)
    out.real[:, :half] = weights[:half] * (a_cos - b_sin)
    out.imag[:, :half] = weights[:half] * (a_sin + b_cos)
    out.real[:, :half:-1] = (weights[:half] * (a_cos + b_sin))[:, 1:]
    out.imag[:, :half:-1] = (weights[:half] * (b_cos - a_sin))[:, 1:]
    for part, cos, sin in ((out.real, a_cos, a_sin), (out.imag, b_cos, b_sin)):
        part[:, 0] = weights[0] * cos[:, 0] + params.step_drift
        part[:, half] = weights[half] * sin[:, 0]
    return out
