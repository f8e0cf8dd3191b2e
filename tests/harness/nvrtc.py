"""Compiles the kernels for real GPUs, and reads the result, without a device."""

import re
import shutil
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path

from stefan_gpu._backends.cuda.source import OPTIONS, kernel_text

ARCHITECTURES = (70, 75, 89, 120)
FLOAT64 = re.compile(r"\b(DADD|DMUL|DFMA|DSETP|DMNMX)\b|\.F64\b|64H\b")


def supported():
    """CUDA 13 has dropped sm_70."""
    from cupy.cuda import nvrtc

    return [x for x in ARCHITECTURES if x in nvrtc.getSupportedArchs()]


def compile_for(architecture):
    """The cubin, and for each kernel its registers, stack bytes and spilled bytes."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(kernel_text(), "kernels.cu", [], [])
    # CuPy adds the first two to every compilation.
    added = [f"-arch=sm_{architecture}", "-ftz=true", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, [*OPTIONS, *added])
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    nvrtc.destroyProgram(program)
    assert not re.search("warning(?!: Architectures prior)", log), log
    pattern = (
        r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores"
        r".*?Used (\d+) registers"
    )
    usage = {
        name: {"registers": int(registers), "stack": int(stack), "spills": int(spills)}
        for name, stack, spills, registers in re.findall(pattern, log, re.DOTALL)
    }
    return cubin + b"\0", usage  # CuPy cuts off the last byte.


def disassembler():
    try:
        files = metadata.files("nvidia-cuda-nvdisasm")
    except metadata.PackageNotFoundError:
        return shutil.which("nvdisasm")
    return next(file.locate() for file in files if file.stem == "nvdisasm")


def disassemble(cubin):
    """Each kernel's instructions."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernels.cubin")
        path.write_bytes(cubin)
        text = subprocess.check_output([disassembler(), "--print-code", path], text=True)
    parts = re.split(r"^\s*\.section\s+\.text\.(\w+),.*$", text, flags=re.MULTILINE)
    return {
        name: re.findall(r"/\*[0-9a-f]{4,}\*/\s+(.*?);", body)
        for name, body in zip(parts[1::2], parts[2::2], strict=True)
    }
