"""One face for every kind of initial law."""

import inspect
import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import only_column
from .._base.errors import ParameterError, one_line
from .._base.types import Floats
from .copies import copied, faithful
from .densities import TabulatedDensity
from .quantiles import TOLERANCE, QuantileTable, table_of_samples
from .surrogates import COARSE, Unusable
from .tabulation import classic_family, evaluate, has_good_cdf, is_kde, quantiles_of, tabulate

_DENSITY_SLACK = 1e-2  # of a Series' integral, within which it looks like a density
_LEVELS = np.array([0.01, 0.3, 0.6, 0.99])  # at which two laws are compared


def scipy_family(name: str) -> Any:
    """SciPy's distribution or distribution class with exactly this name, or None."""
    from scipy import stats

    found = getattr(stats, name) if name in stats.__all__ else None
    classic = isinstance(found, stats.rv_continuous | stats.rv_discrete)
    return found if classic or (isinstance(found, type) and hasattr(found, "icdf")) else None


def _default_settings(family: Any) -> dict[str, Any]:
    """What a user may set on a family, beside its parameters."""
    return {
        name: value
        for name, value in vars(type(family)).items()
        if not name.startswith("_") and isinstance(value, str | int | float | None)
    }


def _changed_settings(initial: Any) -> tuple[tuple[str, Any], ...]:
    family = getattr(initial, "dist", None)
    defaults = _default_settings(family) if family is not None else {}
    now = {name: getattr(family, name) for name in defaults}
    return tuple((name, value) for name, value in now.items() if value != defaults[name])


class ScipyName(NamedTuple):
    """How to build one of SciPy's named distributions."""

    name: str
    args: tuple[float, ...]
    kwargs: tuple[tuple[str, float], ...]
    settings: tuple[tuple[str, Any], ...] = ()  # such as levy_stable's `parameterization`

    def build(self) -> Any:
        """The distribution, or None if this SciPy cannot build it."""
        family = scipy_family(self.name)
        try:
            built = family and family(*self.args, **dict(self.kwargs))
        except (TypeError, ValueError):
            return None
        if hasattr(built, "dist"):  # It has taken over whatever the family's settings now are.
            for name, value in _default_settings(built.dist).items():
                setattr(built.dist, name, dict(self.settings).get(name, value))
        return built

    def parameters(self) -> dict[str, Any]:
        """The same for every spelling of the call."""
        shapes = getattr(scipy_family(self.name), "shapes", None) or ""
        names = [*shapes.replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, self.args, strict=False)) | dict(self.kwargs)
        return {"family": self.name, "loc": 0, "scale": 1} | given | dict(self.settings)


def _law_of_named(named: ScipyName, table: QuantileTable | None) -> "Law":
    return Law(named.build(), table)


@lru_cache(16)
def _table_of_named(named: ScipyName) -> QuantileTable:
    """A loop that makes the same law again and again need not pay for its table each time."""
    return tabulate(named.build())


def _same_class(one: Any, other: Any) -> bool:
    """That settles it without a slow `ppf`."""
    first, second = classic_family(one), classic_family(other)
    if first is None or type(first) is not type(second):
        return False
    return (first.a, first.b) == (second.a, second.b)


def _positions(values: Any) -> Floats:
    positions = checks.vector("initial", values)
    if hasattr(values, "iloc") and _is_density(values.index, positions):
        warnings.warn(
            f"initial is taken as {len(positions):,} positions, but it integrates to 1 over its "
            "index: for that density, pass TabulatedDensity(series.index, series)",
            stacklevel=5,
        )
    return positions


def _is_density(index: Any, values: Floats) -> bool:
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if getattr(index.dtype, "kind", "O") not in "fiu" or not is_ordered or (values < 0).any():
        return False
    return abs(abs(float(np.trapezoid(values, index.to_numpy(float)))) - 1) < _DENSITY_SLACK


class Law:
    """The law of X_0: a distribution, a point mass, or a row of positions."""

    def __init__(self, initial: Any, table: QuantileTable | None = None) -> None:
        self.positions: Floats | None = None
        self._samples: Floats | None = None
        self._given_table, self._unused = table, None
        initial = checks.unwrapped(initial) if getattr(initial, "shape", None) == () else initial
        has_ppf = hasattr(initial, "ppf") or hasattr(initial, "icdf")
        if is_kde(initial) or (hasattr(initial, "cdf") and has_ppf):
            self.initial = initial
            self._check_parameters()
            if hasattr(initial, "icdf"):  # SciPy's newer classes fill caches as they are used.
                with suppress(Exception):
                    self._unused = copied(initial)
        elif isinstance(initial, numbers.Real):
            self.initial = checks.real("initial", initial)
            self._samples = np.array([self.initial])
        elif isinstance(initial, str) or not hasattr(initial, "__len__"):
            raise ParameterError(
                "initial must be a SciPy distribution, an array of positions or a number, "
                f"got {checks.shown(initial)}"
            )
        else:
            self.initial = self.positions = self._samples = _positions(only_column(initial))

    def _check_parameters(self) -> None:
        initial, advice = self.initial, "check that each parameter is a single number in its range"
        if is_kde(initial):
            proper, advice = initial.d == 1, "give it one row of positions"
        elif isinstance(initial, type) or getattr(initial, "numargs", None):
            raise ParameterError(
                f"initial={getattr(initial, 'name', None) or self!r} is a whole family: "
                "give the distribution its parameters, as in stats.gamma(2, scale=1/3)"
            )
        elif hasattr(initial, "support"):
            ends = np.array(initial.support(), np.float64)
            proper = ends.shape == (2,) and not np.isnan(ends).any()
        else:
            with self._explained():
                proper = quantiles_of(initial, np.array([0.5])).size == 1
        if not proper:
            raise ParameterError(f"initial={self!r} is not one proper distribution: {advice}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Unusable as error:
            raise ParameterError(
                f"initial={self!r} cannot be evaluated ({error}): use milder parameters, or pass "
                "samples of it or a TabulatedDensity"
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        """Without caches, and by name: SciPy's own pickles hold NumPy's global random state."""
        if self._samples is None and self.named:
            return _law_of_named, (self.named, self._given_table)
        if hasattr(self.initial, "icdf") and not self._survives_copying():
            table = replace(self.table, name=repr(self))
            return Law, (table, table)
        return Law, (faithful(self._unused or self.initial), self._given_table)

    def _survives_copying(self) -> bool:
        try:
            twin = copied(self._unused or self.initial)
            return np.array_equal(quantiles_of(twin, _LEVELS), quantiles_of(self.initial, _LEVELS))
        except Exception:  # Whatever a copy breaks, its table will do.
            return False

    def same_as(self, other: "Law") -> bool:
        """By its positions or its name, or else by the table from which particles are drawn."""
        if self.initial is other.initial:
            return True
        if self._samples is not None or other._samples is not None:
            return np.array_equal(self.initial, other.initial)
        if self.named and other.named:
            return self.named.parameters() == other.named.parameters()
        try:
            return np.array_equal(self.table.arrays(), other.table.arrays())
        except ParameterError:
            return False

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
        if self._given_table is not None:
            return self._given_table
        if self._samples is not None:
            return table_of_samples(self._samples)
        if isinstance(self.initial, QuantileTable):
            return self.initial
        with self._explained():
            return _table_of_named(self.named) if self.named else tabulate(self.initial)

    @cached_property
    def named(self) -> ScipyName | None:
        """Its name, if that builds the same law: a user's class may have borrowed one."""
        initial = self.initial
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
            named = ScipyName(str(name), args, tuple(kwargs.items()), _changed_settings(initial))
            plain = all(type(x) in (int, float) for x in (*args, *kwargs.values()))
            twin = named.build()
            same = _same_class(twin, initial) or np.array_equal(
                quantiles_of(twin, _LEVELS), quantiles_of(initial, _LEVELS)
            )
        except (AttributeError, TypeError, ValueError, Unusable):
            return None
        return named if plain and same else None

    def for_particles(self, particles: int) -> Floats | QuantileTable:
        """The positions if there is one for each particle, or else the table to draw from."""
        if self.positions is not None and len(self.positions) == particles:
            return self.positions
        return self.table

    def with_table_of(self, other: "Law") -> "Law":
        return self if self._samples is not None else Law(self.initial, other.table)

    def _ask(self, method: str, points: Floats) -> Floats:
        """The law's own answer where that is quick and sound, and otherwise its table's."""
        if has_good_cdf(self.initial):
            with suppress(Unusable):
                if method == "ppf":
                    return quantiles_of(self.initial, points)
                return evaluate(self.initial, method, points).clip(0, 1)
        return getattr(self.table, method)(points)

    def ppf(self, probability: Floats) -> Floats:
        if self._samples is not None:
            return np.quantile(self._samples, probability, method="inverted_cdf")
        return self._ask("ppf", probability)

    def cdf(self, x: Floats) -> Floats:
        if self._samples is not None:
            return np.searchsorted(np.sort(self._samples), x, side="right") / len(self._samples)
        return self._ask("cdf", x)

    @property
    def error(self) -> float:
        """`cdf` may be off by this times the root of a tail's probability."""
        if self._samples is not None or self._has_own_cdf:
            return 0.0
        return self.table_error

    @property
    def table_error(self) -> float:
        """Likewise for the table."""
        if self._samples is not None:
            return 0.0
        return TOLERANCE if self._has_own_cdf else TOLERANCE + COARSE

    @property
    def _has_own_cdf(self) -> bool:
        return has_good_cdf(self.initial) and not isinstance(self.initial, QuantileTable)

    def atoms(self) -> tuple[Floats, Floats] | None:
        """If the law has nothing but atoms: their places, and the CDF at each."""
        if self._samples is not None:
            places, counts = np.unique(self._samples, return_counts=True)
            return places, np.cumsum(counts) / len(self._samples)
        may_have_some = hasattr(self.initial, "pmf") or not self._has_own_cdf
        if not may_have_some or (self.table.low != self.table.high).any():
            return None
        places = np.unique(self.table.low)
        return places, np.append(self.cdf((places[:-1] + places[1:]) / 2), 1.0)

    def kinks(self) -> Floats:
        """Where `cdf` is known not to be smooth."""
        if isinstance(self.initial, TabulatedDensity):
            return self.initial.x
        if self._has_own_cdf:
            return np.zeros(0)
        return np.concatenate([self.table.low, np.nextafter(self.table.low, -np.inf)])

    def pdf(self, x: Floats) -> Floats:
        median = self.ppf(np.array([0.5]))
        has_atom = hasattr(self.initial, "pmf") and self.initial.pmf(median)[0] > 0
        if has_atom or not hasattr(self.initial, "pdf"):
            raise ParameterError(f"initial={self!r} has no density: use masses='cdf'")
        with self._explained():
            return evaluate(self.initial, "pdf", x)
