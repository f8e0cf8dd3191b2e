"""Arithmetic that rounds alike on every machine, which libm and LAPACK do not promise."""

import decimal
import math
from functools import lru_cache

import numpy as np

from .types import Floats

_CONTEXT = decimal.Context(prec=25)
_LOG_2 = 0.6931471805599453
_LAST_TERM = 23  # of the logarithm's series: the next is under 1e-19
_EXPONENTIAL_TERMS = 14  # of the exponential's series: the next is under 1e-19


@lru_cache(4096)
def power(base: float, exponent: float) -> float:
    return float(_CONTEXT.power(_CONTEXT.create_decimal(base), _CONTEXT.create_decimal(exponent)))


def total(terms: Floats) -> float:
    return math.fsum(terms.ravel().tolist())


def cholesky(matrix: Floats) -> Floats:
    rest, factor = matrix.copy(), np.zeros_like(matrix)
    for j in range(len(rest)):
        column = factor[j:, j] = rest[j:, j] / math.sqrt(rest[j, j])
        rest[j:, j:] -= np.multiply.outer(column, column)
    return factor


def least_squares(columns: Floats, target: Floats) -> Floats:
    """By modified Gram-Schmidt."""
    rest, count = np.column_stack([columns, target]).T.copy(), columns.shape[1]
    upper, solution = np.zeros((count, count + 1)), np.zeros(count)
    for j in range(count):
        upper[j, j:] = [total(rest[j] * other) for other in rest[j:]]
        upper[j] /= upper[j, j]
        rest[j + 1 :] -= np.multiply.outer(upper[j, j + 1 :], rest[j])
    for j in reversed(range(count)):
        solution[j] = upper[j, -1] - total(upper[j, :-1] * solution)
    return solution


def logarithm(x: Floats) -> Floats:
    """By the series of 2 artanh((m - 1) / (m + 1)) for the mantissa m."""
    exponent = np.frexp(x * math.sqrt(2))[1]
    mantissa = np.ldexp(x, 1 - exponent)  # between sqrt(1/2) and sqrt(2)
    ratio, series = (mantissa - 1) / (mantissa + 1), np.zeros(len(x))
    for odd in range(_LAST_TERM, 0, -2):
        series = series * (ratio * ratio) + 1 / odd
    return 2 * ratio * series + (exponent - 1) * _LOG_2


def exponential(x: Floats) -> Floats:
    """Compute exp(x) as 2**k exp(r), with the Taylor series for the remainder r."""
    exponent = np.rint(x / _LOG_2)
    remainder, series = x - exponent * _LOG_2, np.ones(len(x))
    for term in range(_EXPONENTIAL_TERMS, 0, -1):
        series = series * remainder / term + 1
    return np.ldexp(series, exponent.astype(np.int32))
