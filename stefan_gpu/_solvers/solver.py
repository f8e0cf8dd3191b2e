"""What the solvers that run on a backend share: planning their memory, and opening a system."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .._backends import backend_for
from .._backends.contract import System
from .._backends.job import Job, make_job
from .._base.errors import ResourceError
from .._base.machine import available_cores, require_memory, size_text, usable_threads
from .._base.progress import Meter
from .._base.types import Absorbed, Floats
from .._model.feedback import Feedback
from .._model.laws import Law
from .._model.problem import Model, Problem, common_of, feedback_of, noise_of
from .._model.settings import Settings
from .._model.tiles import is_from_function
from .._results.jumps import Verdict
from .._results.node_failures import Events
from .._results.runs import Density
from .density import DensityRequest
from .paths.common import common_paths

_FREE_SHARE = 0.9  # of the free memory, which a run takes unless it is told otherwise
# On the host, for the counts and the windows. Whole paths have windows as long as the grid.
_BROWNIAN_STEP_BYTES, _WHOLE_PATH_STEP_BYTES = 48, 256
_KNOT_BYTES, _GUIDE_BYTES = 24, 2**15  # of a nonlinear feedback's table
_DELAY_STEP_BYTES = 16  # a weight, and what the past adds
_WORK_A_THREAD = 2**14  # Brownian particles that pay for waking a thread
POINTS_A_PARTICLE = 16  # Making so many points of a whole path costs as much as one of those.


class Footprint(NamedTuple):
    """The bytes with which a run is sure to complete."""

    fixed: int
    each: int  # for a particle or a path


def _feedback_bytes(feedback: Feedback, steps: int) -> int:
    table = feedback.shape.table
    shape = 0 if table is None else _KNOT_BYTES * len(table.knots) + _GUIDE_BYTES
    return shape + (0 if feedback.delay is None else _DELAY_STEP_BYTES * steps)


class Solved(NamedTuple):
    """All that a study keeps of some replicates."""

    absorbed: Absorbed  # with shape (replicates, steps + 1)
    verdicts: list[Verdict]
    node_failures: Events | None = None  # of a network
    common_ends: Floats | None = None  # the value of each common path at the horizon


class BackendSolver(ABC):
    """What the workers of a study ask of a solver."""

    def __init__(self, problem: Model, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.backend = backend_for(problem, settings)

    @abstractmethod
    def solve_replicates(self, replicates: range, meter: Meter) -> Solved:
        """Solve consecutive replicates as one job, or raise ResourceError if they do not fit."""

    @abstractmethod
    def batch_size(self) -> int:
        """How many replicates the backend would solve as one job, or 0 if it does not batch."""

    @abstractmethod
    def comfortable_bytes(self) -> int:
        """With so many, a worker never has to save memory at the cost of time."""

    def memory_budget(self) -> int:
        free = int(_FREE_SHARE * self.backend.free_memory())
        return min(self.settings.max_memory or free, free)

    def _too_large(self, what: str, needed: int, memory: int, remedy: str) -> ResourceError:
        """The error for a run that is refused before it starts. `what` names its particles."""
        limit = "max_memory allows" if memory == self.settings.max_memory else "the memory free is"
        return ResourceError(
            f"{what} and {self.settings.steps:,} steps need {size_text(needed)} on "
            f"{self.backend.name}, and {limit} {size_text(memory)}: {remedy}"
        )

    def _out_of_memory(self, particles: int, memory: int) -> ResourceError:
        """The error for a run that had started."""
        return ResourceError(
            f"{self.backend.name} ran out of memory with {particles:,} particles in "
            f"{size_text(memory)}: use fewer, free some memory or raise max_memory"
        )

    def _wanted_threads(self, work: float) -> int:
        """The threads for the work of so many Brownian particles, unless the user has chosen."""
        worthwhile = min(available_cores(), int(work / _WORK_A_THREAD) + 1)
        return usable_threads(self.settings.threads or worthwhile)


class Solver(BackendSolver):
    """A solver of a `Problem`, which works on a `System` that the backend opens."""

    problem: Problem
    noun: str  # what `particles` counts
    advice = ""  # for when they do not fit
    keeps_particles: bool  # whether single particles have a fate to report

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.noise = noise_of(problem)

    def solve_replicates(self, replicates: range, meter: Meter) -> Solved:
        with self.open(replicates) as system:
            job = system.job
            ends = None if job.common is None else job.common[:, -1] * job.unit
            return Solved(*self.solve(system, meter), common_ends=ends)

    @abstractmethod
    def solve(self, system: System, meter: Meter) -> tuple[Absorbed, list[Verdict]]:
        """The counts, of shape (replicates, steps + 1), and each replicate's jumps."""

    @abstractmethod
    def density(self, system: System, absorbed: Absorbed, request: DensityRequest) -> Density:
        """Makes the same paths again after the run, so the loss cannot depend on it."""

    @abstractmethod
    def _footprint(self, keep_steps: bool) -> Footprint:
        """Apart from what the backend and the common path take."""

    @abstractmethod
    def _cost(self) -> float:
        """Of a particle or a path, in Brownian particles."""

    @abstractmethod
    def _starts(self) -> Law:
        """Where the paths start."""

    def _adapted(self, job: Job) -> Job:
        """The job that the backend is given. A solver may change it here."""
        return job

    def check_fit(self, memory: int, keep_steps: bool = False) -> int:
        """Refuses a run that might not complete in `memory` bytes. Returns what is left of them."""
        settings = self.settings
        fixed, each = self._footprint(keep_steps)
        fixed += self.backend.fixed_bytes(self.noise, settings.steps * settings.stride)
        fixed += common_of(self.problem).step_bytes * (settings.common_steps or settings.steps)
        fixed += _feedback_bytes(feedback_of(self.problem), settings.steps)
        needed = fixed + each * settings.particles
        if needed > memory:
            fitting, remedy = (memory - fixed) // each, "allow more"
            if fitting > 0:
                remedy = f"at most {fitting:,} {self.noun} would fit{self.advice}"
            raise self._too_large(f"{settings.particles:,} {self.noun}", needed, memory, remedy)
        per_step = _BROWNIAN_STEP_BYTES if self.noise.is_brownian else _WHOLE_PATH_STEP_BYTES
        require_memory("the time grid", settings.steps, per_step, "steps")
        return memory - needed

    def _threads(self, replicates: int, spare: int) -> int:
        work = self.settings.particles * replicates * self._cost()
        affordable = 1 + spare // self.backend.thread_bytes
        return min(self._wanted_threads(work), affordable)

    @contextmanager
    def open(self, replicates: range, keep_steps: bool = False) -> Iterator[System]:
        problem, settings, backend = self.problem, self.settings, self.backend
        keep_steps = keep_steps and self.keeps_particles
        memory = self.memory_budget()
        spare = self.check_fit(memory, keep_steps)
        job = make_job(
            problem,
            settings,
            replicates.start,
            common_paths(problem, settings, replicates),
            starts=self._starts(),
            replicates=len(replicates),
            keep_steps=keep_steps,
            threads=self._threads(len(replicates), spare),
            memory=memory,
        )
        try:
            with backend.translating(), backend.open(self._adapted(job)) as system:
                yield system
        except MemoryError as error:
            if is_from_function(error):
                raise
            raise self._out_of_memory(settings.particles, memory) from error
