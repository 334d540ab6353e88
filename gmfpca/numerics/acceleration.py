"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

_MEMORY = 5  # past rounds that are combined


class Anderson:
    """Remembers recent updates, and finds the mix of them whose changes cancel best."""

    def __init__(self) -> None:
        self._images: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []
        self._last = np.inf

    def leap(self, image: np.ndarray, change: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return what to add to an update's result; ``units`` scale the ``change`` that it made."""
        distance = float(np.linalg.norm(change / units))
        if distance > 2 * self._last:  # the last leap overshot
            self._images, self._changes = [], []
        self._images = [*self._images[-_MEMORY:], image]
        self._changes, self._last = [*self._changes[-_MEMORY:], change], distance
        steps = np.diff(self._changes, axis=0) / units
        mix = np.linalg.lstsq(steps.T, change / units, rcond=1e-4)[0]
        leap = -mix @ np.diff(self._images, axis=0)
        # A leap against the update heads for a fixed point that it is leaving, such as zero.
        return leap * ((leap / units) @ (change / units) > 0)
