"""Takes real CuPy as far as it goes without a driver. Run it in a fresh process.

It loads the libraries as the product does, and compiles through CuPy's own pipeline, up to the
point where a module would be loaded onto a device. It prints one JSON object.
"""

import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

from stefan_gpu._backends.cuda import library, source

if __name__ == "__main__":
    os.environ |= {"CUPY_CACHE_IN_MEMORY": "1", "CUPY_COMPILE_WITH_PTX": "1"}
    cupy = library.load_cupy()
    library.load_cufft(cupy)
    oldest = max(min(cupy.cuda.nvrtc.getSupportedArchs()), 70)
    library.check_capability(cupy, "the oldest card", *divmod(oldest, 10))

    loaded = []
    module = SimpleNamespace(load=loaded.append, _set_mapping=lambda names: None)
    cupy.cuda.compiler.function = SimpleNamespace(Module=lambda: module)
    # CuPy remembers this function's answers by device.
    arch_option = cupy.cuda.compiler._get_arch_for_options_for_nvrtc.__wrapped__
    cupy.cuda.compiler._get_arch_for_options_for_nvrtc = arch_option
    options = cupy._core.core.assemble_cupy_compiler_options(source.OPTIONS)
    cupy.cuda.compiler._compile_module_with_cache(source.kernel_text(), options, arch=str(oldest))

    mapped = {line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    json.dump(
        {
            "architecture": oldest,
            "libraries": sorted(p for p in mapped if "libcufft" in p or "libnvrtc" in p),
            "includes": [option[2:] for option in options if option.startswith("-I")],
            "ptx": loaded[0].decode(),
        },
        sys.stdout,
    )
