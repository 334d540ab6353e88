"""Step 1: a sliding bin at each centre, and each curve's totals in it."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.families.record import Family
from gmfpca.numerics.compiled import leaf_kernel
from gmfpca.numerics.forms import EXPONENTIAL, Form
from gmfpca.numerics.observations import Observations
from gmfpca.spelling import either, option

_BINS_A_CHUNK = 48  # a run's first bin starts cold, and the rest from their neighbour
_TOTALS_A_CHUNK = 1 << 22  # bins x curves, beyond which a run does not grow with its bins' width


@dataclass(frozen=True)
class Bins:
    """Each bin is its centre and ``reach`` points to either side, wrapped or cut at the ends."""

    n_points: int
    reach: int
    periodic: bool
    centres: np.ndarray

    @classmethod
    def of(cls, n_points: int, bin_width: Any, periodic: bool, centres: Any = None) -> "Bins":
        """Check a bin width, in points or as a share of them, and the bins' centres."""
        if (
            isinstance(bin_width, bool)
            or not isinstance(bin_width, Real)
            or not float(bin_width) > 0
        ):
            raise InputError(
                f"{option('bin_width', bin_width)}: give a whole number of grid points, such as "
                "30, or a share of them, such as 0.05."
            )
        width = float(bin_width) * (1 if isinstance(bin_width, Integral) else n_points)
        if width > n_points:
            raise InputError(
                f"{option('bin_width', bin_width)} is wider than the domain of "
                f"{n_points} points; "
                + either(
                    "an int counts points and a float is a share, so give a smaller int or a "
                    "float below 1.",
                    "give fewer points, or a share below 1.",
                )
            )
        chosen = np.arange(n_points) if centres is None else np.atleast_1d(centres)
        whole = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
        if not whole or chosen.min() < 0 or chosen.max() >= n_points:
            raise InputError(
                f"centres must be positions on the grid: whole numbers 0 to {n_points - 1}."
            )
        # Rounded first: 0.07 * 200 is a hair above 14.
        reach = max(math.ceil(round(width, 9) / 2), 1)
        return cls(n_points, reach, bool(periodic), chosen.astype(np.int64))

    def thinned(self, starts: np.ndarray) -> "Bins":
        """Keep a bin for each run of points, or more if one would not reach the next's centre."""
        lengths = np.diff(starts)
        step = min(lengths.max(), self.reach)
        short = (starts[:-1] + lengths // 2)[lengths < step]
        return replace(self, centres=np.union1d(self.centres[(step - 1) // 2 :: step], short))

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each bin starts and stops; periodic ones may pass the grid's ends."""
        low, high = self.centres - self.reach, self.centres + self.reach + 1
        if self.periodic:
            return low, np.minimum(high, low + self.n_points)
        return np.maximum(low, 0), np.minimum(high, self.n_points)

    def window(self) -> np.ndarray:
        """Return the run of grid points that holds every bin."""
        low, high = self.edges()
        return np.arange(low.min(), high.max()) % self.n_points

    def chunks(self, n_curves: int, size: int | None = None) -> list["Bins"]:
        """Cut into runs of neighbouring bins, each fitted in order by one worker."""
        # Longer runs for wide bins keep the windows' overlap a fixed share of the work.
        wanted = max(_BINS_A_CHUNK, min(self.reach, _TOTALS_A_CHUNK // n_curves))
        size = size or min(wanted, max(len(self.centres) // 4, 1))
        jumps = np.flatnonzero(~np.isin(np.diff(self.centres), np.arange(1, 2 * self.reach + 2)))
        return [
            replace(self, centres=centres)
            for run in np.split(self.centres, jumps + 1)
            for centres in np.array_split(run, -(-len(run) // size))
        ]


@dataclass(frozen=True)
class BinTotals:
    """What a GLMM with constant effects needs of each curve, layers x bins x curves.

    A curve that is unobserved in a bin has size zero in every layer. The user's offset is averaged
    over a curve's trials in the bin.
    """

    total: np.ndarray
    size: np.ndarray
    offset: np.ndarray | None
    form: Form
    cell_size: float  # the largest size of one cell

    @property
    def logistic(self) -> bool:
        """Whether a total counts successes in ``size`` trials, under whatever link."""
        return self.form != EXPONENTIAL

    def one_outcome(self) -> np.ndarray:
        """Tell which bins hold no event or no failure, and so no variance to find."""
        full = self.logistic & (self.total == self.size).all(axis=(0, 2))
        return ~self.total.any(axis=(0, 2)) | full


@dataclass(frozen=True)
class BinFits:
    """The GLMMs of some bins."""

    random: np.ndarray  # bins x curves: the sum of all random effects
    fixed: np.ndarray  # bins x terms
    variances: np.ndarray  # bins x the levels' terms, level by level
    converged: np.ndarray  # bins
    iterations: np.ndarray  # bins


@leaf_kernel
def _sliding_sums(
    cells: np.ndarray, low: np.ndarray, high: np.ndarray, running: np.ndarray, out: np.ndarray
) -> None:
    for curve in range(len(cells)):
        for k in range(cells.shape[1]):
            cell = cells[curve, k]
            running[k + 1] = running[k] + (cell if cell == cell else 0.0)
        for b in range(len(low)):
            out[b, curve] = running[high[b]] - running[low[b]]


def bin_totals(window: Observations, bins: Bins, family: Family, dispersion: Any) -> BinTotals:
    """Add up each curve within each bin; ``window`` holds the points of ``bins.window()``."""
    low, high = bins.edges()
    low, high = low - low.min(), high - low.min()
    counted = not family.additive
    parts, cell_size, running = [], 0.0, np.zeros(window.n_points + 1)
    for block in window.blocks():
        values, size = family.layers(*block.load(), dispersion)
        seen = (values == values).astype(np.float32)
        sized = seen * size
        summed = [values, sized, *[seen] * counted]
        if (given := block.load_offset()) is not None:
            summed.append(sized * given.astype(np.float32))
        parts.append(np.empty((len(summed), len(values), len(low), len(block)), np.float32))
        for cells, out in zip(summed, parts[-1], strict=True):
            for layer in range(len(cells)):
                _sliding_sums(cells[layer], low, high, running, out[layer])
        cell_size = max(cell_size, float(sized.max()))
    sums = np.concatenate(parts, axis=3)
    size, offset = family.in_form(sums[0], sums[1], sums[1 + counted], dispersion)
    if window.offset is not None:
        offset = sums[-1] / np.where(sums[1] > 0, sums[1], 1) + (0 if offset is None else offset)
    return BinTotals(sums[0], size, offset, family.form, cell_size)
