"""The flags that several commands share. They carry the names of the Python arguments."""

from collections.abc import Callable
from typing import Any

import click

from .._model import defaults
from .values import COUNT, REAL, REALS, SIZE, Default, Parsed, count, reals

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
EXAMPLE, EXAMPLE_ALPHA = "gamma:2,scale=1/3", "1.5"


def option(name: str, kind: Any, text: str, default: Any = None, **more: Any) -> Decorator:
    if isinstance(kind, tuple):
        kind = click.Choice(kind, case_sensitive=False)
    if isinstance(default, tuple) and default:
        default = ",".join(map(str, default))
    return click.option(name, type=kind, default=default, help=text, show_default=True, **more)


def switch(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, help=text)


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


ALPHA = option("--alpha", REAL, "Strength of the feedback.", EXAMPLE_ALPHA)
HURST = option(
    "--hurst", REAL, "Use fractional Brownian motion with this Hurst index as the driver."
)
METHOD = option(
    "--method",
    defaults.METHODS,
    f"How to make fractional paths. Bisection is far faster.  [default: {defaults.METHOD}]",
)
PATHS = option(
    "--paths",
    str,
    "Read the driver's paths from an .npy file of shape (particles, steps + 1).",
    metavar="FILE",
)
SETTING = together(
    option("--horizon", REAL, "Final time T.", "0.02"),
    option(
        "--initial",
        str,
        f"Law of X_0: a scipy.stats name, point:X or polynomial:C,A.  [default: {EXAMPLE}]",
        metavar="LAW",
    ),
    option(
        "--initial-file",
        str,
        "Read initial positions or a density from a table, or from standard input with -.",
        metavar="FILE",
    ),
    option(
        "--column",
        str,
        "The column to read, by name or by number from 1. Give two for x and a density.",
        (),
        multiple=True,
    ),
    option("--kind", defaults.KINDS, "What the initial file holds, if that is ambiguous."),
    option("--decimal", defaults.DECIMALS, "The file's decimal mark, if that is ambiguous."),
    option(
        "--delimiter",
        str,
        "What separates the file's cells: a character, or the word tab or space.",
        metavar="CHAR",
    ),
    option(
        "--missing", defaults.MISSING, "What to do with rows that lack a value.  [default: error]"
    ),
    switch("--normalize", "Rescale a density whose integral is not 1."),
    option(
        "--feedback",
        defaults.FEEDBACKS,
        "The function f, where the boundary is alpha * f(loss).",
        "linear",
    ),
    option(
        "--delay",
        str,
        "The time until a loss moves the boundary, as a number or a law.",
        "0",
        metavar="NUMBER|LAW",
    ),
    option("--volatility", REAL, "Volatility of the driver.  [default: 1]"),
    option("--drift", REAL, "Drift of the driver.  [default: 0]"),
)
COMMON_VOLATILITY = option(
    "--common-volatility",
    REAL,
    "Add a random path with this volatility, which all the particles share.",
)
COMMON = together(
    option("--common-hurst", REAL, "The Hurst index of the random common path."),
    option(
        "--common-file",
        str,
        "Read a given common path from a table, with or without a column of times.",
        metavar="FILE",
    ),
    option(
        "--common-column",
        str,
        "The column of the common path. Without --initial-file, --column works too.",
    ),
    option(
        "--common-time",
        str,
        "The column of the common path's times, or the word none if it has no times.",
    ),
    option(
        "--common-changes",
        defaults.CHANGES,
        "Use the differences or the log returns since the file's earliest row.",
    ),
    option("--common-scale", REAL, "Multiply the common path by this factor."),
    switch("--common-stretch", "Stretch the file's times, such as years, over the horizon."),
    click.option(
        "--common-dayfirst/--common-monthfirst",
        default=None,
        help="How to read dates such as 03/04/2020.",
    ),
    option(
        "--common-date-format",
        str,
        "The dates' strptime pattern, such as %y%m%d.",
        metavar="PATTERN",
    ),
    option("--common-decimal", defaults.DECIMALS, "Like --decimal, for the common file."),
    option("--common-delimiter", str, "Like --delimiter, for the common file.", metavar="CHAR"),
    option("--common-missing", defaults.MISSING, "Like --missing, for the common file."),
)


def problem(method: Decorator = METHOD) -> Decorator:
    return together(ALPHA, SETTING, HURST, method, PATHS, COMMON_VOLATILITY, COMMON)


PROBLEM = problem()

SCHEME = option("--scheme", defaults.SCHEMES, "Time-stepping scheme.", defaults.SCHEME)


def sampling(default: str = defaults.SAMPLING) -> Decorator:
    return option(
        "--sampling",
        defaults.SAMPLINGS,
        "How the particles are drawn. All but iid reduce the variance.",
        default,
    )


SEED = option("--seed", COUNT, "The random seed. By default one is drawn and reported.")
MACHINE = together(
    option(
        "--backend",
        defaults.BACKENDS,
        "Where to compute. With auto, the first backend that works is used.",
        defaults.BACKEND,
    ),
    click.option(
        "--prune/--no-prune",
        default=True,
        help="Skip the parts of paths that are far from the boundary. The result is the same.",
    ),
    option("--threads", COUNT, "The number of threads. The default is one for each core."),
    option(
        "--max-memory", SIZE, "The memory limit, such as 2GB. The default is 90% of what is free."
    ),
)


def solver(monitoring: str = defaults.MONITORING) -> Decorator:
    return together(
        SEED,
        SCHEME,
        option(
            "--monitoring",
            defaults.MONITORINGS,
            "Detect hits at the grid times only, or correct for those between them.",
            monitoring,
        ),
        MACHINE,
    )


def _size(name: str, default: int, source: str) -> Decorator:
    """A count whose default gives way to a file's."""
    text = f"[default: {default}, or as many as {source}]"
    return option(name, COUNT, text, callback=lambda _, __, n: Default(default) if n is None else n)


def particles(default: int = 2**16) -> Decorator:
    return _size(
        "--particles", default, f"a file gives; {defaults.CONDITIONAL_PATHS} if conditional"
    )


def steps(default: int = defaults.STEPS) -> Decorator:
    return _size("--steps", default, "--paths has")


def replicates(default: int) -> Decorator:
    return option("--replicates", COUNT, "The number of independent systems.", default)


STUDY = together(
    option("--confidence", REAL, "The confidence level of the intervals.", defaults.CONFIDENCE),
    option("--folder", str, "Keep finished replicates here, and resume from them.", metavar="DIR"),
    option("--scheduler", str, "Run on this Dask cluster.", metavar="ADDRESS"),
)

_BINS = Parsed("count|edges", lambda text: reals(text) if set(text) & set(",:") else count(text))
DENSITY = together(
    option(
        "--density-times", REALS, "Measure the surviving density: T1,T2,... or FIRST:LAST:COUNT."
    ),
    option(
        "--density-bins",
        _BINS,
        "The number of bins of the density, or their edges.",
        defaults.DENSITY_BINS,
    ),
    option(
        "--density-plot",
        str,
        "Draw the density in this file, by default at 101 times.",
        metavar="FILE",
    ),
)

OUTPUT = together(
    option(
        "--output",
        str,
        "Save as .npz, .csv or .json. May be repeated.",
        (),
        multiple=True,
        metavar="FILE",
    ),
    option("--plot", str, "Draw as .png, .svg or .pdf.", metavar="FILE"),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option(
        "--progress/--no-progress",
        default=None,
        help="Show a progress bar. By default, only a terminal gets one.",
    ),
)
