"""Sweeps windows within the memory that there is. Saving memory never changes the answer."""

from ...._backends.contract import System
from ...._backends.spans import Source
from ...._backends.window import Outcome, Windows
from ...._base.types import Floats
from .pools import Chain, Pools

_SHORTENING = 4  # A window whose records did not fit is followed by ones so many times shorter.


class Sweeper:
    """Each method makes one attempt. If that fails it makes room, and resolves nothing."""

    def __init__(self, system: System, pools: Pools, max_window: int) -> None:
        self._system, self._pools, self.max_window = system, pools, max_window

    def sweep_window(self, chain: Chain, windows: Windows, rate: Floats) -> Outcome:
        """Shortens the windows first, then does without the widest pool."""
        source = None
        try:
            source = self._pools.fill(chain, windows, rate)
            return self._system.sweep(source, windows)
        except MemoryError:
            if source and windows.width > 1:
                self.max_window = max(1, windows.width // _SHORTENING)
            elif self._pools.levels:
                del self._pools.levels[0]
            else:
                raise
        self._pools.release()
        return Outcome(windows)

    def sweep_step(self, source: Source, windows: Windows) -> Outcome:
        """A blow-up borrows the pools' memory, and they are filled again afterwards."""
        try:
            return self._system.sweep(source, windows)
        except MemoryError:
            if not self._pools.held:
                raise
        self._pools.release()
        return Outcome(windows)
