"""Each subject's average curve."""

import numpy as np
import pandas as pd

from gmfpca.data.classes import check_ordered
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.precision import stored_as

_BLOCK_CELLS = 1 << 18  # a block's temporaries stay in the processor's cache
_FAR_OUTSIDE = 0.05  # the share of a new curve that may leave the training range unremarked


def average_curves(curves: Curves, periodic: bool) -> tuple[np.ndarray, list[str]]:
    """Return each subject's average curve, and a warning if points were interpolated.

    A point's average is over the curves that observe it: with trials or exposure, their total
    over the total of those.
    """
    check_ordered(curves.classes, "an average")
    codes, subjects = curves.subject.factorize()
    groups, order = Groups.sorting(codes)
    size = curves.exposure if curves.trials is None else curves.trials
    shape = (len(subjects), len(curves.grid))
    means = np.empty(shape, stored_as(shape[0] * shape[1]))
    for chosen in groups.split(max(1, _BLOCK_CELLS // shape[1])):
        part, positions = groups.select(chosen)
        rows = order[positions]
        values = curves.values[rows].astype(float)
        missing = np.isnan(values)
        values[missing] = 0
        if size is None and not missing.any():
            amount = part.sizes[:, None]
        else:
            amount = part.sum(np.where(missing, 0.0, 1.0 if size is None else size[rows]))
        means[chosen] = part.sum(values) / np.where(amount > 0, amount, np.nan)
    gaps = np.isnan(means).sum(axis=1)
    if gaps.max() == shape[1]:
        raise InputError(
            f"Subject {subjects[gaps.argmax()]} has no observed value; remove such subjects "
            "first, for instance with curves.keep_worn(1)."
        )
    grid = curves.grid.astype(float)
    period = np.ptp(grid) + np.median(np.diff(grid)) if periodic else None
    for mean in (means[row] for row in np.flatnonzero(gaps)):
        seen = ~np.isnan(mean)
        mean[~seen] = np.interp(grid[~seen], grid[seen], mean[seen], period=period)
    if not gaps.any():
        return means, []
    return means, [
        f"{np.count_nonzero(gaps):,} subjects have points that none of their curves observes, up "
        f"to {gaps.max():,} of {shape[1]:,} (subject {subjects[gaps.argmax()]}); these were "
        "interpolated linearly. Remove subjects with long gaps."
    ]


def extrapolated(new: np.ndarray, training: np.ndarray, subjects: pd.Index) -> list[str]:
    """Return a warning if new average curves leave the range of those fitted."""
    low, high = training.min(), training.max()
    margin = _FAR_OUTSIDE * (high - low)
    outside = ((new < low - margin) | (new > high + margin)).mean(axis=1) > _FAR_OUTSIDE
    if not outside.any():
        return []
    return [
        f"The curves of {outside.sum():,} subjects, such as {subjects[outside.argmax()]}, run well "
        f"outside the values fitted ({low:.4g} to {high:.4g}), so their predictions are "
        "extrapolations; check their units."
    ]
