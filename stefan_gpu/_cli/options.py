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
HURST = option("--hurst", REAL, "Drive by fractional Brownian motion with this index.")
METHOD = option(
    "--method",
    defaults.METHODS,
    f"For --hurst: exact, or far faster.  [default: {defaults.METHOD}]",
)
PATHS = option(
    "--paths", str, "Drive by Z from an .npy file of shape (particles, steps + 1).", metavar="FILE"
)
SETTING = together(
    option("--horizon", REAL, "Final time T.", "0.02"),
    option(
        "--initial",
        str,
        f"Law of X_0: a scipy.stats name, point:X or polynomial:C,A.  [default: {EXAMPLE}]",
        metavar="LAW",
    ),
    option("--initial-file", str, "Samples or a density: a table, or - for stdin.", metavar="FILE"),
    option(
        "--column",
        str,
        "A name, or a number from 1. Give two for x and a density.",
        (),
        multiple=True,
    ),
    option("--kind", defaults.KINDS, "What the file holds, if that is ambiguous."),
    option("--decimal", defaults.DECIMALS, "The file's decimal mark, if that is ambiguous."),
    option("--delimiter", str, "Between its cells: a character, tab or space.", metavar="CHAR"),
    option("--missing", defaults.MISSING, "For rows that lack a value.  [default: error]"),
    switch("--normalize", "Rescale a density whose integral is not 1."),
    option(
        "--feedback", defaults.FEEDBACKS, "The boundary is alpha times this of the loss.", "linear"
    ),
    option(
        "--delay", str, "After which a loss is felt: a number, or a law.", "0", metavar="NUMBER|LAW"
    ),
    option("--volatility", REAL, "Scale of the noise.  [default: 1]"),
    option("--drift", REAL, "Drift of the noise.  [default: 0]"),
)
COMMON_VOLATILITY = option("--common-volatility", REAL, "Add a noise that all the particles share.")
COMMON = together(
    option("--common-hurst", REAL, "Make that noise fractional."),
    option(
        "--common-file", str, "Or add a given path: a table, with times or not.", metavar="FILE"
    ),
    option("--common-column", str, "Its column. Alone, it takes --column and its like too."),
    option("--common-time", str, "The column of its times, or none, if that is ambiguous."),
    option("--common-changes", defaults.CHANGES, "Take the changes from its earliest row."),
    option("--common-scale", REAL, "Multiply it by this."),
    switch("--common-stretch", "Stretch its times, such as years, over the horizon."),
    click.option(
        "--common-dayfirst/--common-monthfirst", default=None, help="For dates like 03/04/2020."
    ),
    option(
        "--common-date-format",
        str,
        "The dates' strptime pattern, such as %y%m%d.",
        metavar="PATTERN",
    ),
    option("--common-decimal", defaults.DECIMALS, "As --decimal."),
    option("--common-delimiter", str, "As --delimiter.", metavar="CHAR"),
    option("--common-missing", defaults.MISSING, "As --missing."),
)


def problem(method: Decorator = METHOD) -> Decorator:
    return together(ALPHA, SETTING, HURST, method, PATHS, COMMON_VOLATILITY, COMMON)


PROBLEM = problem()

SCHEME = option("--scheme", defaults.SCHEMES, "Time-stepping scheme.", defaults.SCHEME)


def sampling(default: str = defaults.SAMPLING) -> Decorator:
    return option("--sampling", defaults.SAMPLINGS, "Variance reduction.", default)


SEED = option("--seed", COUNT, "By default one is drawn and reported.")
MACHINE = together(
    option("--backend", defaults.BACKENDS, "A named one never falls back.", defaults.BACKEND),
    click.option("--prune/--no-prune", default=True, help="Pruning never changes the answer."),
    option("--threads", COUNT, "By default, the available cores."),
    option("--max-memory", SIZE, "Such as 2GB. By default, most of what is free."),
)


def solver(monitoring: str = defaults.MONITORING) -> Decorator:
    return together(
        SEED,
        SCHEME,
        option("--monitoring", defaults.MONITORINGS, "Correct for hits between steps.", monitoring),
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
    return option("--replicates", COUNT, "Independent runs from the one seed.", default)


STUDY = together(
    option("--confidence", REAL, "Level of the intervals.", defaults.CONFIDENCE),
    option("--folder", str, "Keep finished replicates here, and resume from them.", metavar="DIR"),
    option("--scheduler", str, "Run on this Dask cluster.", metavar="ADDRESS"),
)

_BINS = Parsed("count|edges", lambda text: reals(text) if set(text) & set(",:") else count(text))
DENSITY = together(
    option(
        "--density-times", REALS, "Measure the surviving density: T1,T2,... or FIRST:LAST:COUNT."
    ),
    option("--density-bins", _BINS, "Its bins in x.", defaults.DENSITY_BINS),
    option("--density-plot", str, "Draw it, by default at 101 times.", metavar="FILE"),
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
    click.option("--progress/--no-progress", default=None, help="By default, a bar on a terminal."),
)
