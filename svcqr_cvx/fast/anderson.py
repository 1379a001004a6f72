"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

from svcqr_cvx.arrays import Array


class Anderson:
    """Extrapolates x ↦ T(x) from its last few steps, and takes back a guess that made the step grow."""

    def __init__(self, size: int, memory: int = 5) -> None:
        self._steps, self._images = np.empty((2, memory + 1, size))
        self._products = np.zeros((memory + 1, memory + 1))
        self.reset()

    def reset(self) -> None:
        self._count, self._to_beat = 0, np.inf

    def next(self, before: Array, after: Array) -> None:
        """Given ``after = T(before)``, overwrite ``after`` with the next point to map."""
        slots = len(self._steps)
        slot, used = self._count % slots, min(self._count + 1, slots)
        step = np.subtract(after, before, out=self._steps[slot])
        products = self._steps[:used] @ step
        if not products[slot] <= self._to_beat:
            after[:] = self._images[(self._count - 1) % slots]
            self.reset()
            return
        self._images[slot] = after
        self._products[slot, :used] = self._products[:used, slot] = products
        self._count += 1
        if used > 1 and products[slot] > 0:
            gram = self._products[:used, :used]
            mix = np.linalg.solve(gram + 1e-9 * np.diag(np.diag(gram) + products[slot]), np.ones(used))
            np.dot(mix / mix.sum(), self._images[:used], out=after)
            self._to_beat = products[slot]
