"""Compiles CUDA source into a library that runs on the CPU."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
CACHE = Path(__file__).parents[2] / "build" / "harness"
AVAILABLE = sys.platform == "linux" and shutil.which("g++") is not None


def kernel_bounds(code):
    """Each kernel's name, and the most threads that its blocks may have."""
    found = re.findall(r"^SG_KERNEL\((\d+)\)\s+(\w+)\(", code, re.MULTILINE)
    return {name: int(threads) for threads, name in found}


@cache
def build(code, options):
    text = HEADER.read_text() + code
    text += "".join(f"\nEXPORT_KERNEL({name})" for name in kernel_bounds(code))
    flags = ["-std=c++17", "-O2", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-fcf-protection=none"]
    if "--fmad=false" not in options:
        raise ValueError("without --fmad=false a GPU fuses a * b + c, and rounds differently")
    flags.append("-ffp-contract=off")
    if os.environ.get("HARNESS_SANITIZE"):
        flags += ["-g1", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    library = CACHE / f"{hashlib.sha256((text + str(flags)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            source, built = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
            source.write_text(text)
            plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            subprocess.run(["g++", *flags, source, "-o", built], check=True, env=plain)
            built.replace(library)
    return ctypes.CDLL(str(library))
