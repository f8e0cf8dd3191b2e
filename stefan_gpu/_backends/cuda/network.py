"""Launches the kernels of kernels/cuda/network.cu."""

import numpy as np

from ..._base.progress import Meter
from ..network.job import Failures, NetworkJob
from ..spans import depth
from .device import Device, blocks
from .small_march import suits_one_block_each

NODE_SLOTS = 32  # as in the kernels
WINDOW_STEPS = NODE_SLOTS - 1  # The last slot carries the pressure into the next window.
NODE_BYTES = NODE_SLOTS * (8 + 4 + 4) + 4 + 1  # pressures, barriers, changes, a level and a flag
PARTICLE_BYTES = 5 * 4  # two ends, a lowest point, and the step and value of a failure
_THREADS = 256
_NODES_A_BLOCK = _THREADS // NODE_SLOTS
_SMALL_NETWORK = 2**9  # nodes, which one block goes through eight at a time in every sweep
_EDGES_A_TURN = 4 * _NODES_A_BLOCK  # An edge costs a warp one atomic addition.
_SURVIVES = 2**32 - 1
# A sweep of a solved window does almost nothing, whereas a look at the device waits for it.
_SWEEPS_A_LOOK = 4


class NetworkSweeps:
    """The device's arrays for a batch of networks, and the sweeps that solve them."""

    def __init__(self, device: Device, job: NetworkJob) -> None:
        self._device, self._job = device, job
        self._tables = {name: device.upload(table) for name, table in job.tables().items()}
        addresses = {name: table.data.ptr for name, table in self._tables.items()}
        self._network = device.upload(np.frombuffer(job.packed(addresses), np.uint8))
        self._params = device.upload(np.frombuffer(job.params().tobytes(), np.uint8))
        replicates, paths = job.shape
        nodes = replicates, len(job.layout.nodes)
        self._ends = device.empty((replicates, 2, paths), np.float32)
        self._lowest = device.empty(job.shape, np.float32)
        self._steps = device.full(job.shape, _SURVIVES)
        self._values = device.full(job.shape, 0, np.float32)
        self._pressures = device.full((*nodes, NODE_SLOTS), 0, np.uint64)
        self._barriers = device.empty((*nodes, NODE_SLOTS), np.float32)
        self._changes = device.full((*nodes, NODE_SLOTS))
        self._levels = device.empty(nodes, np.float32)
        self._harmed = device.full(nodes, 0, np.uint8)
        self._last_change = device.full((1,))
        self._sweeps = 0

    def run(self, meter: Meter) -> Failures:
        """Solve one window after another."""
        replicates, paths = self._job.shape
        shared = dict(params=self._params, network=self._network)
        self._device.launch(
            "draw_network", blocks(paths, rows=replicates), **shared, ends=self._ends
        )
        steps = self._job.layout.steps
        if sweeps := self._sweeps_in_one_block():
            self._march(sweeps, meter)
        else:
            for first in range(0, steps + 1, WINDOW_STEPS):
                last = min(first + WINDOW_STEPS - 1, steps)
                self._solve_window(first, last)
                meter(last / steps)
        return Failures(self._steps.get().view(np.int32), self._values.get())

    def _sweeps_in_one_block(self) -> int:
        """Return the sweeps that a block may make in one launch, or 0 if the job is too large."""
        layout, (replicates, paths) = self._job.layout, self._job.shape
        nodes = len(layout.nodes)
        if nodes > _SMALL_NETWORK or not suits_one_block_each(replicates, paths, layout.steps):
            return 0
        # At worst a path goes down from the root for each step, and every node has a failure.
        walking = -(-paths // _THREADS) * WINDOW_STEPS * depth(layout.steps + 1)
        turns = walking + 2 * nodes // _NODES_A_BLOCK + len(layout.weights) // _EDGES_A_TURN
        return self._device.turns(replicates) // turns

    def _march(self, sweeps: int, meter: Meter) -> None:
        """Let one block solve each replicate, with so many sweeps in each launch."""
        replicates, steps = self._job.replicates, self._job.layout.steps
        progress, first_open = self._device.full((replicates, 2)), 0
        while first_open <= steps:
            meter(first_open / steps)
            self._device.launch(
                "march_network",
                (1, replicates),
                _THREADS,
                params=self._params,
                network=self._network,
                sweeps=sweeps,
                ends=self._ends,
                pressures=self._pressures,
                harmed=self._harmed,
                barriers=self._barriers,
                levels=self._levels,
                lowest=self._lowest,
                steps=self._steps,
                values=self._values,
                changes=self._changes,
                progress=progress,
            )
            first_open = int(progress.get()[:, 0].min())

    def _solve_window(self, first: int, last: int) -> None:
        self._sweep(first, last, opening=True)
        while self._last_change.get()[0] == self._sweeps:
            for _ in range(_SWEEPS_A_LOOK):
                self._sweep(first, last, opening=False)

    def _sweep(self, first: int, last: int, opening: bool) -> None:
        device, layout, (replicates, paths) = self._device, self._job.layout, self._job.shape
        self._sweeps = (self._sweeps + 1) % 2**32
        window = dict(
            params=self._params, network=self._network, first=first, last=last, opening=opening
        )
        placed = dict(barriers=self._barriers, levels=self._levels)
        pressed = dict(pressures=self._pressures, harmed=self._harmed)
        by_node = blocks(len(layout.nodes), _NODES_A_BLOCK, replicates)
        device.launch("place_barriers", by_node, **window, **placed, **pressed)
        # At worst a path goes down from the root for each step, and makes three points a level.
        points = replicates * WINDOW_STEPS * 3 * (depth(layout.steps) + 1)
        for first_path, stop_path in device.slices(paths, points):
            device.launch(
                "find_hits",
                blocks(stop_path - first_path, rows=replicates),
                **window,
                **placed,
                first_path=first_path,
                stop_path=stop_path,
                ends=self._ends,
                lowest=self._lowest,
                steps=self._steps,
                values=self._values,
                changes=self._changes,
            )
        device.launch(
            "press_creditors",
            by_node,
            **pressed,
            network=self._network,
            sweep=self._sweeps,
            changes=self._changes,
            last_change=self._last_change,
        )
