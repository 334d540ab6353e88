"""Where cells are missing, and the curves with those cells filled in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.numerics.groups import row_slices


@dataclass(frozen=True)
class Gaps:
    """The distinct patterns of missing cells."""

    patterns: np.ndarray  # kinds x bytes, packed bits that are set where a cell is missing
    kind: np.ndarray  # curves
    n_points: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Gaps":
        """Find them in curves x points."""
        slices = row_slices(*values.shape)
        packed = np.vstack([np.packbits(np.isnan(values[rows]), axis=1) for rows in slices])
        packed = np.ascontiguousarray(packed)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        return cls(packed[first], kind, values.shape[1])

    def missing(self, kind: int | slice) -> np.ndarray:
        """Return the mask of one pattern, or of several."""
        return np.unpackbits(self.patterns[kind], axis=-1, count=self.n_points).view(bool)

    @property
    def n_missing(self) -> np.ndarray:
        """The number of missing cells in each pattern."""
        slices = row_slices(len(self.patterns), self.n_points)
        return np.concatenate([self.missing(kinds).sum(axis=1) for kinds in slices])

    def grams(self, functions: np.ndarray) -> np.ndarray:
        """Return each pattern's F'F over its observed points, where F is points x size."""
        whole = functions.T @ functions
        grams = np.empty((len(self.patterns), *whole.shape))
        for kind in range(len(grams)):
            missing = self.missing(kind)
            few = 2 * np.count_nonzero(missing) < self.n_points
            part = functions[missing if few else ~missing]
            grams[kind] = whole - part.T @ part if few else part.T @ part
        return grams


@dataclass(frozen=True)
class Filled:
    """The curves that have data, centred and complete; made a block at a time, never whole."""

    values: np.ndarray
    used: np.ndarray  # rows of values
    centre: np.ndarray  # points
    scores: np.ndarray  # used x components
    functions: np.ndarray  # components x points: a missing cell is scores @ functions

    @property
    def shape(self) -> tuple[int, int]:
        """Curves x points."""
        return len(self.used), len(self.centre)

    def column_slices(self) -> list[slice]:
        """Cut the grid into blocks of a few million cells."""
        return row_slices(len(self.centre), len(self.used), 1 << 21)

    def block(self, rows: Any = slice(None), points: slice = slice(None)) -> np.ndarray:
        """Return some curves at some points."""
        block = np.subtract(self.values[self.used[rows], points], self.centre[points], dtype=float)
        missing = np.isnan(block)
        if missing.any():
            np.copyto(block, self.scores[rows] @ self.functions[:, points], where=missing)
        return block

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.block(rows)
