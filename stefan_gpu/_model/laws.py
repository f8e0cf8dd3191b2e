"""One face for every kind of initial law."""

import inspect
import numbers
import threading
import warnings
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.errors import ParameterError, one_line
from .._base.types import Floats
from .quantiles import QuantileTable, invert, table_of_law, table_of_samples

_quiet = threading.RLock()  # Warning filters are shared by all threads.


def scipy_family(name: str) -> Any:
    """SciPy's distribution or distribution class with exactly this name, or None."""
    from scipy import stats

    found = getattr(stats, name) if name in stats.__all__ else None
    classic = isinstance(found, stats.rv_continuous | stats.rv_discrete)
    return found if classic or (isinstance(found, type) and hasattr(found, "icdf")) else None


class ScipyName(NamedTuple):
    """How to build one of SciPy's named distributions."""

    name: str
    args: tuple[float, ...]
    kwargs: tuple[tuple[str, float], ...]

    def build(self) -> Any:
        """The distribution, or None if this SciPy cannot build it."""
        family = scipy_family(self.name)
        try:
            return family and family(*self.args, **dict(self.kwargs))
        except (TypeError, ValueError):
            return None


@lru_cache(16)
def _table_of_named(named: ScipyName) -> QuantileTable:
    """A loop that makes the same law again and again need not pay for its table each time."""
    return Law(named.build())._new_table()


class Law:
    """The law of X_0: a distribution, a point mass, or a row of positions."""

    def __init__(self, initial: Any, table: QuantileTable | None = None) -> None:
        self.positions: Floats | None = None
        self._samples: Floats | None = None
        if table is not None:
            self.table = table
        if hasattr(initial, "cdf") and (hasattr(initial, "ppf") or hasattr(initial, "icdf")):
            self.initial = initial
            self.ppf(np.array([0.5]))
        elif isinstance(initial, numbers.Real):
            self.initial = checks.real("initial", initial)
            self._samples = np.array([self.initial])
        elif isinstance(initial, str) or not hasattr(initial, "__len__"):
            raise ParameterError(
                "initial must be a SciPy distribution, an array of positions or a number, "
                f"got {checks.shown(initial)}"
            )
        else:
            self.initial = self.positions = self._samples = checks.vector("initial", initial)

    def __repr__(self) -> str:
        if self.positions is not None:
            return f"<{len(self.positions):,} positions>"
        if hasattr(self.initial, "dist"):
            named = [f"{name}={checks.shown(value)}" for name, value in self.initial.kwds.items()]
            arguments = ", ".join([*map(checks.shown, self.initial.args), *named])
            return f"{self.initial.dist.name}({arguments})"
        text = one_line(self.initial, None)
        return type(self.initial).__name__ if " object at 0x" in text else text

    @cached_property
    def table(self) -> QuantileTable:
        if self._samples is not None:
            return table_of_samples(self._samples)
        if isinstance(self.initial, QuantileTable):
            return self.initial
        return _table_of_named(self.named) if self.named else self._new_table()

    @cached_property
    def named(self) -> ScipyName | None:
        """Its name, if that builds the same law: a user's class may have borrowed one."""
        initial, levels = self.initial, np.array([0.01, 0.3, 0.6, 0.99])
        try:
            if hasattr(initial, "dist"):
                name, args, kwargs = initial.dist.name, initial.args, initial.kwds
            else:
                listed = inspect.signature(type(initial).__init__).parameters.values()
                name, args = getattr(initial, "name", type(initial).__name__), ()
                kwargs = {
                    p.name: getattr(initial, p.name) for p in listed if p.kind == p.KEYWORD_ONLY
                }
            args = tuple(np.asarray(value).item() for value in args)
            kwargs = {key: np.asarray(value).item() for key, value in kwargs.items()}
            named = ScipyName(str(name), args, tuple(kwargs.items()))
            plain = all(type(x) in (int, float) for x in (*args, *kwargs.values()))
            same = np.array_equal(Law(named.build()).ppf(levels), self.ppf(levels))
        except (AttributeError, TypeError, ValueError):
            return None
        return named if plain and same else None

    def _new_table(self) -> QuantileTable:
        with _quiet, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            ppf = self.ppf if self._ppf_inverts_cdf() else self._inverted_cdf
            return table_of_law(ppf, float(self.cdf(np.zeros(1))[0]))

    def _ppf_inverts_cdf(self) -> bool:
        """Some of SciPy's do not, far out in a tail."""
        tail = 2.0 ** -np.arange(1, 34)
        levels = np.concatenate([tail, 1 - tail])
        x, slack = self.ppf(levels).clip(-1e300, 1e300), np.tile(tail, 2) / 100
        near = 1e-7 * np.abs(x) + 1e-300
        return bool(
            ((self.cdf(x - near) < levels + slack) & (self.cdf(x + near) > levels - slack)).all()
        )

    def _inverted_cdf(self, probability: Floats) -> Floats:
        reach = max(float(np.abs(self.ppf(np.array([0.01, 0.99]))).max()), 1e-300)
        while reach < 1e299 and np.diff(self.cdf(np.array([-reach, reach])))[0] < 1 - 2.0**-34:
            reach *= 4
        return invert(self.cdf, probability, -reach, reach)

    def for_particles(self, particles: int) -> Floats | QuantileTable:
        """The positions if there is one for each particle, or else the table to draw from."""
        if self.positions is not None and len(self.positions) == particles:
            return self.positions
        return self.table

    def with_table_of(self, other: "Law") -> "Law":
        return self if self._samples is not None else Law(self.initial, other.table)

    def _evaluate(self, method: str, points: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(getattr(self.initial, method)(points), dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ParameterError(
                f"the {method} of initial={self!r} fails ({one_line(error)}): "
                "give the distribution its parameters, as in stats.gamma(2, scale=1/3)"
            ) from None
        if values.shape != points.shape or np.isnan(values).any():
            raise ParameterError(
                f"initial={self!r} is not one proper distribution: "
                "check that each parameter is a single number in its range"
            )
        return values

    def ppf(self, probability: Floats) -> Floats:
        if self._samples is not None:
            return np.quantile(self._samples, probability, method="inverted_cdf")
        return self._evaluate("ppf" if hasattr(self.initial, "ppf") else "icdf", probability)

    def cdf(self, x: Floats) -> Floats:
        if self._samples is not None:
            return np.searchsorted(np.sort(self._samples), x, side="right") / len(self._samples)
        return self._evaluate("cdf", x)

    def pdf(self, x: Floats) -> Floats:
        median = self.ppf(np.array([0.5]))
        has_atom = hasattr(self.initial, "pmf") and self._evaluate("pmf", median)[0] > 0
        if has_atom or not hasattr(self.initial, "pdf"):
            raise ParameterError(f"initial={self!r} has no density: use masses='cdf'")
        return self._evaluate("pdf", x)
