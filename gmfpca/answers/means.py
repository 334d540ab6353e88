"""Population means and their contrasts, on the outcome's scale."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.answers.cells import check_fit, size_of_cells, window_index, window_mask
from gmfpca.answers.clusters import Error
from gmfpca.answers.marginal_model import MarginalModel, mean_and_slope
from gmfpca.arguments import one_of
from gmfpca.errors import InputError, warn
from gmfpca.inference.bands import LEAST_FREEDOM, band_multiplier
from gmfpca.results.fit import Fit
from gmfpca.spelling import option

Setting = Mapping[str, Any] | None


@dataclass(frozen=True)
class Population:
    """A fit's marginal model, solved once for any number of means and contrasts."""

    fit: Fit
    model: MarginalModel
    size: np.ndarray  # points

    @classmethod
    def of(cls, fit: Fit) -> "Population":
        """Solve the model, and raise its warnings."""
        model = MarginalModel.of(fit)
        warn(*model.notes)
        return cls(fit, model, size_of_cells(fit))

    def mean(self, at: Setting, window: Any, level: float = 0.95) -> pd.DataFrame:
        """Return `population_mean`'s table; its limits are symmetric on the link scale."""
        total, family = self._total(window), self.model.family
        average = self.model.average(self.model.covariates.design(at))
        error = self.model.error([average], [self.size], total)
        estimate, size = (_summed(own, total) for own in (self.size * average.values, self.size))
        se, reach = self._reach(error, total, level)
        with np.errstate(all="ignore"):  # a mean can lie on the edge of its range
            centre = family.link(estimate / size)
            reach = reach / np.maximum(size * mean_and_slope(family, centre)[1], 1e-300)
            limits = [size * family.inverse_link(centre + sign * reach) for sign in (-1, 1)]
        return self._table(window, estimate, se, *limits)

    def contrast(
        self, a: Setting, b: Setting, ratio: bool, window: Any, level: float = 0.95
    ) -> pd.DataFrame:
        """Return `contrast`'s table; a ratio's limits are symmetric on the log scale."""
        total, covariates = self._total(window), self.model.covariates
        designs = covariates.design(a, "a"), covariates.design(b, "b")
        if np.array_equal(*designs):
            raise InputError(f"{a!r} and {b!r} are the same to this fit; set a covariate apart.")
        averages = list(map(self.model.average, designs))
        first, second = (_summed(self.size * own.values, total) for own in averages)
        if not ratio:
            error = self.model.error(averages, [self.size, -self.size], total)
            se, reach = self._reach(error, total, level)
            estimate = first - second
            return self._table(window, estimate, se, estimate - reach, estimate + reach)
        if min(first.min(), second.min()) <= 0:
            raise InputError(
                f"{option('ratio', True)} needs means above zero, and these go down to "
                f"{min(first.min(), second.min()):.3g}; take the difference."
            )
        error = self.model.error(averages, [self.size / first, -self.size / second], total)
        (se, reach), estimate = self._reach(error, total, level), first / second
        with np.errstate(over="ignore"):
            limits = estimate * np.exp(-reach), estimate * np.exp(reach)
        return self._table(window, estimate, estimate * se, *limits)

    def _total(self, window: Any) -> np.ndarray | None:
        return None if window is None else window_mask(self.fit.curves, window).astype(float)

    def _reach(self, error: Error, total: np.ndarray | None, level: float) -> tuple[Any, Any]:
        """Return the standard errors and the band's half-width, NaN where they lack support."""
        unseen = _summed(self.model.unseen, total) > 0
        scarce = ~(error.freedom >= LEAST_FREEDOM)
        if unseen.any():
            warn(
                "No curve is observed near some of these points, so the mean there is an "
                "extrapolation, and its standard error and limits are NaN."
            )
        if scarce.any():
            warn(
                "Too few independent groups inform this estimate, so its standard error and limits "
                "are NaN. It needs about four subjects, or groups of the outermost level."
            )
        se = np.where(unseen | scarce, np.nan, error.se)
        root = error.root * ~unseen[:, None]
        return se, se * band_multiplier(root, level, total is None, error.freedom)

    def _table(self, window: Any, *columns: np.ndarray) -> pd.DataFrame:
        index = self.fit.mean.index if window is None else window_index(window)
        return pd.DataFrame(np.transpose(columns), index, ["estimate", "se", "lower", "upper"])


def _summed(values: np.ndarray, total: np.ndarray | None) -> np.ndarray:
    return values if total is None else total[None] @ values


def population_mean(
    fit: Fit, at: Mapping[str, Any] | None = None, *, window: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """Estimate the mean curve of the population, or its total, on the outcome's scale.

    It is averaged over the random functions, unlike the inverse link of `Fit.mean`, and weighted
    under a survey. A cell has the trials or exposure that most cells have, or else one.

    Parameters
    ----------
    fit : Fit
    at : dict, optional
        Values of the fit's covariates to give everyone, such as ``{"gender": "F"}``; with visit
        effects, also of ``"visit"``. The others stay as in the sample.
    window : pair, optional
        Sum the points from a start up to, but not including, a stop: positions on the grid, or
        clock times like ``"08:00"``. None leaves an end open, so ``(None, None)`` sums them all.
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``: a row a point, with a joint band, or one row
        for a window.
    """
    check_fit(fit)
    return Population.of(fit).mean(at, window, level)


def contrast(
    fit: Fit,
    a: Mapping[str, Any] | None,
    b: Mapping[str, Any] | None,
    *,
    ratio: bool = False,
    window: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the difference of two population means, a minus b, on the outcome's scale.

    Parameters
    ----------
    fit : Fit
    a, b : dict
        Each like `population_mean`'s ``at``.
    ratio : bool
        Divide a by b instead; with a window, its totals.
    window : pair, optional
    level : float
        Both as in `population_mean`.

    Returns
    -------
    DataFrame
        As from `population_mean`.
    """
    check_fit(fit)
    one_of(ratio, "ratio", (False, True))
    return Population.of(fit).contrast(a, b, ratio, window, level)
