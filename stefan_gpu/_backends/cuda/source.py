"""The text and options that NVRTC compiles."""

import re
from functools import cache
from pathlib import Path

# CuPy adds -ftz=true, which flushes subnormal float32 numbers to zero. The kernels' own paths hold
# none, and `position_bits` in kernels/thresholds.h keeps those that a user's paths give rise to.
OPTIONS = ("--std=c++17", "--fmad=false", "--prec-div=true", "--prec-sqrt=true")

_INCLUDE = re.compile(r'^#include "(.+)"$|^#pragma once$', re.MULTILINE)


def kernel_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


@cache
def kernel_text() -> str:
    """Every kernel in one text, since CuPy's cache would not notice an edited header."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        return _INCLUDE.sub(
            lambda match: expand((path.parent / match[1]).resolve()) if match[1] else "",
            path.read_text(encoding="utf-8"),
        )

    return "\n".join(expand(path) for path in sorted((kernel_folder() / "cuda").glob("*.cu")))


@cache
def signatures() -> dict[str, dict[str, str]]:
    """Each kernel's parameters in order, with their C types. A pointer's type is "*"."""
    text = kernel_text().replace("\\\n", " ")
    for macro, parameters in re.findall(r"^#define (SG_\w+) (.*,.*)$", text, re.MULTILINE):
        text = re.sub(rf"\b{macro}\b", parameters, text)
    return {
        kernel: {
            re.findall(r"\w+", parameter)[-1]: "*" if "*" in parameter else parameter.split()[0]
            for parameter in listed.split(",")
        }
        for kernel, listed in re.findall(
            r"^SG_KERNEL\(\d+\)\s+(\w+)\(([^)]*)\)", text, re.MULTILINE
        )
    }
