"""What the solvers return."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base.types import Absorbed, Counts, Floats, PathLike
from .._model import defaults
from .._model.problem import Problem, feedback_of, time_grid
from .._model.settings import Settings
from .._version import __version__
from .jumps import Jump
from .outlets import outlet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Guarded:
    """Hands out copies of its arrays and tables, so that changing one harms nothing."""

    def _own(self, name: str) -> Any:
        """The original, for reading."""
        return vars(self)[name]

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            is_field = name in type(self).__dataclass_fields__
            if is_field and isinstance(value, np.ndarray | dict):
                return copy.deepcopy(value)
            return value


@dataclass(frozen=True, eq=False, repr=False)
class Density(Guarded):
    """The surviving density u(t, x) of X_0 + Z + C, averaged over bins in x.

    `values` has a row for each of `times`. It vanishes behind the front x = Λ_t, and the
    liquid's temperature is -u. Its integral and `outside`, the mass that lies in no bin,
    add up to the surviving fraction.
    """

    times: Floats
    edges: Floats
    values: Floats
    outside: Floats | None = None  # unknown in files of format 1

    @property
    def x(self) -> Floats:
        """The bins' centres."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def __repr__(self) -> str:
        span = f"[{self.edges[0]:g}, {self.edges[-1]:g}]"
        return (
            f"Density({len(self.times)} times, {len(self.x)} bins on {span}{self._outside_text()})"
        )

    def _outside_text(self) -> str:
        most = 0.0 if self.outside is None else self.outside.max()
        return f", with a mass of up to {most:.2g} outside" if most > 1e-9 else ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Guarded):
    problem: Problem
    version: str = __version__
    notes: tuple[str, ...] = ()  # what to know before trusting it

    def save(self, path: PathLike) -> None:
        """Writes `.npz`, which `load` reopens, or exports `.csv` or `.json`."""
        outlet("save")(self, path)

    def to_frame(self) -> "DataFrame":
        """A pandas table with a row for each time, or a report's table.

        The parameters are in its `attrs`.
        """
        return outlet("to_frame")(self)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        **style: Any,
    ) -> "Figure":
        """Draws on `ax` or a new figure, with matplotlib's line keywords such as `color`.

        With a `path`, it is saved as PNG, SVG or PDF. Without one, `pyplot.show()` shows it.
        """
        labels = None if label is None else [str(label)]
        return outlet("plot")([self], path, ax=ax, labels=labels, **style)


AnyResult = TypeVar("AnyResult", bound=Result)


def announced(result: AnyResult, notes: Sequence[str] | None = None) -> AnyResult:
    """Warns the caller of a public function of these notes, by default all the result's."""
    for note in result.notes if notes is None else notes:
        warnings.warn(note, stacklevel=3)
    return result


class HasSettings:
    """The options of a result that particles made."""

    _settings: Settings

    @property
    def particles(self) -> int:
        return self._settings.particles

    @property
    def steps(self) -> int:
        return self._settings.steps

    @property
    def seed(self) -> int:
        return self._settings.seed

    @property
    def scheme(self) -> str:
        return self._settings.scheme

    @property
    def sampling(self) -> str:
        return self._settings.sampling

    @property
    def monitoring(self) -> str:
        return self._settings.monitoring

    @property
    def backend(self) -> str:
        """The backend that ran, never "auto"."""
        return self._settings.backend


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(Result):
    """One loss curve, on an even grid."""

    density: Density | None = None
    common: Floats | None = None  # the common path at each of `times`

    if TYPE_CHECKING:

        @property
        def loss(self) -> Floats: ...

    @property
    def times(self) -> Floats:
        return time_grid(self.problem.horizon, len(self.loss) - 1)

    @property
    def boundary(self) -> Floats:
        """Λ, which is alpha * loss unless the feedback is nonlinear or delayed."""
        return feedback_of(self.problem).boundary(self.loss)

    def plot_density(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Draws the density's profiles, and its space-time picture with the front.

        `ax` is a pair of axes for the two, or one for the profiles alone.
        """
        return outlet("plot_density")(self, path, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Curve):
    """That of a scheme with so many steps."""

    jumps: tuple[Jump, ...]

    @property
    def final_loss(self) -> float:
        return float(self.loss[-1])

    def _outcome_text(self) -> str:
        jumps = ", ".join(f"{jump.size:.4g} at t={jump.time:.4g}" for jump in self.jumps)
        return f"final_loss={self.final_loss:.6g}, jumps=[{jumps}]"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(Solution, HasSettings):
    """A particle run. `absorbed` counts particles at each of the steps + 1 `times`.

    With conditional sampling it holds expected counts, and `loss` estimates the limit of
    infinitely many particles.

    `absorption_steps`, if asked for, has the step at which each particle hit the
    boundary, or -1.
    """

    _settings: Settings
    absorbed: Absorbed
    replicate: int | None = None
    absorption_steps: NDArray[np.int32] | None = None

    @property
    def loss(self) -> Floats:
        return self._own("absorbed") / self.particles

    @property
    def options(self) -> dict[str, Any]:
        """`simulate(run.problem, **run.options)` repeats the run."""
        return self._settings.options() | {"replicate": self.replicate}

    def __repr__(self) -> str:
        return (
            f"Run({self._outcome_text()}, alpha={self.problem.alpha:g}, "
            f"particles={self.particles}, steps={self.steps}, scheme={self.scheme!r}, "
            f"seed={self.seed}, backend={self.backend!r})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tree(Solution):
    """A Donsker tree's solution. `iterations` has an entry for each of steps 1 to N."""

    loss: Floats
    iterations: Counts
    scheme: str
    masses: str
    perturbation: bool
    increments: dict[int, float] = field(default_factory=defaults.INCREMENTS.copy)
    # These chose the common path, if it is random.
    seed: int | None = None
    replicate: int | None = None

    @property
    def steps(self) -> int:
        return len(self.iterations)

    @property
    def options(self) -> dict[str, Any]:
        """`donsker(tree.problem, **tree.options)` repeats it."""
        names = ("steps", "scheme", "masses", "perturbation", "seed", "replicate")
        found = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        is_default = self.increments == defaults.INCREMENTS
        return found if is_default else found | {"increments": self.increments}

    def __repr__(self) -> str:
        return (
            f"Tree({self._outcome_text()}, alpha={self.problem.alpha:g}, steps={self.steps}, "
            f"scheme={self.scheme!r})"
        )
