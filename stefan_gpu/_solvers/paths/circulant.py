"""The circulant embedding of fractional Gaussian noise (Davies and Harte, 1987)."""

import numpy as np

from ..._backends.paths import Spectrum
from ..._base.errors import ParameterError
from ..._base.types import Floats
from ..._model.noise import Noise


def autocovariance(hurst: float, lags: int) -> Floats:
    """The covariance of unit increments at lags 0 to `lags`.

    The textbook second difference of k**(2H) loses 2*log10(k) digits. From lag 2 on it
    equals k**(2H) * sum of binomial(2H, 2j) / k**(2j), whose terms all have one sign.
    """
    power = 2 * hurst
    k = np.arange(2, lags + 1, dtype=np.float64)
    term = power * (power - 1) / 2 * k ** (power - 2)
    total = term.copy()
    for j in range(2, 60, 2):
        # The terms shrink by k**2 each time, so only the shortest lags need many.
        term = term[: int(2 ** (56 / j)) + 1]
        term *= (power - j) * (power - j - 1) / ((j + 1) * (j + 2)) / k[: len(term)] ** 2
        total[: len(term)] += term
    return np.concatenate([[1.0, np.expm1((power - 1) * np.log(2))], total])[: lags + 1]


def eigenvalues(hurst: float, half: int) -> Floats:
    """Those of the circle of 2 * half points, at frequencies 0 to `half`."""
    from scipy import fft

    values = fft.dct(autocovariance(hurst, half), type=1)
    # For this noise they are non-negative in exact arithmetic, so only rounding is forgiven.
    if values.min() < -1e-13 * values.max():
        raise ParameterError(
            f"the embedding for hurst={hurst} has the negative eigenvalue {values.min():.3g}: "
            "move hurst away from 0 and 1, or use fewer steps"
        )
    return np.maximum(values, 0.0)


def spectrum(driver: Noise, horizon: float, steps: int, unit: float) -> Spectrum:
    from scipy import fft

    # `real=True` allows only the factors 2, 3 and 5, which cuFFT is fast on too.
    half = 2 * fft.next_fast_len(max(-(-steps // 2), 3), real=True)
    variances = eigenvalues(driver.hurst, half) / (4 * half)
    variances[[0, half]] *= 2  # These two frequencies have one normal each, the others two.
    weights = np.sqrt(variances) * (driver.deviation(horizon / steps) / unit)
    return Spectrum(weights.astype(np.float32))
