"""Fractional paths by circulant embedding, a tile of transforms at a time."""

import importlib
from typing import Any

import numpy as np

from ..._base.errors import BackendError, one_line
from ..contract import Spectrum
from ..job import Job
from .device import HOW_TO_INSTALL, Device, blocks


class Transforms:
    def __init__(
        self, device: Device, job: Job, params: Any, spectrum: Spectrum, rows: int
    ) -> None:
        self._device, self._job, self._params = device, job, params
        self._weights = device.upload(spectrum.weights)
        self._transforms = device.empty((rows, spectrum.length), np.complex64)
        self._paths = device.empty((2 * rows, job.steps + 1), np.float32)
        try:
            self._cufft = importlib.import_module("cupy.cuda.cufft")
        except ImportError as error:
            raise BackendError(
                f"fractional paths on cuda need cuFFT ({one_line(error)}): {HOW_TO_INSTALL}"
            ) from None
        # A plan of our own, since CuPy's cache of them has no limit in bytes.
        self._plan = self._cufft.Plan1d(spectrum.length, self._cufft.CUFFT_C2C, rows)

    def paths(self, tile: int) -> Any:
        launch, job, transforms = self._device.launch, self._job, self._transforms
        rows, length = transforms.shape
        law = dict(params=self._params, weights=self._weights, quarter=length // 4)
        pairs = dict(first=tile * rows, rows=rows, replicates=job.replicates)
        launch("spectrum", blocks(rows * length // 4), **law, **pairs, transforms=transforms)
        self._plan.fft(transforms, transforms, self._cufft.CUFFT_FORWARD)
        used = min(rows, (job.particles + 1) // 2 * job.replicates - tile * rows)
        sizes = dict(length=length, rows=used, steps=job.steps, stride=job.stride)
        launch("accumulate", blocks(used, 8), transforms=transforms, **sizes, paths=self._paths)
        return self._paths
