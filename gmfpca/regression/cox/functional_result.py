"""The result of `functional_cox`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from gmfpca.data.curves import Curves
from gmfpca.data.requirements import check_is_curves
from gmfpca.errors import InputError, warn
from gmfpca.inference.bands import band_multiplier, covariance_root, withheld
from gmfpca.regression.cox.averages import average_curves, extrapolated
from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.follow_up import check_complete, subject_table
from gmfpca.regression.cox.functional import FunctionalFit, Predictors, fit_functional
from gmfpca.regression.cox.result import CoxResult, finite_values
from gmfpca.regression.cox.surface_error import SurfaceError
from gmfpca.regression.cox.terms import Terms
from gmfpca.results.level import grid_index

# `support` counts over a neighbourhood, so that its outline is not ragged.
_NEAR = 0.05  # of the span of the default values
_NEIGHBOURS = 0.02  # of the grid


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FunctionalCox(CoxResult):
    """A functional Cox model; it also has every attribute of `CoxResult`.

    Attributes
    ----------
    functional_term : Series
        Each subject's average of F(s, x) along its curve. The terms sum to zero.
    edf : float
        The surface's effective degrees of freedom.
    curves : Curves
        Each subject's average curve before the transformation, with the covariates used.
    """

    functional_term: pd.Series
    edf: float
    curves: Curves
    _fit: FunctionalFit
    _error: SurfaceError
    _terms: Terms
    _conditions: Terms

    def __repr__(self) -> str:
        return (
            f"FunctionalCox({self.settings['model']}, {self.settings['transform']}; "
            f"{self.n_subjects:,} subjects, {self.n_events:,} events; edf {self.edf:.1f}; "
            f"concordance {self.concordance:.3f}; {len(self.warnings)} warnings)"
        )

    def _describe(self) -> list[str]:
        settings, n_points = self.settings, len(self.curves.grid)
        given = f" given {settings['given']}" if settings["given"] else ""
        return [
            f"{settings['model'].capitalize()} functional Cox model, {n_points:,} points",
            f"Transformation: {settings['transform']}{given}; the surface has {self.edf:.2f} "
            "effective degrees of freedom",
        ]

    def _values(self, values: Any = None) -> np.ndarray:
        if values is not None:
            return finite_values(values, "values")
        low, high = np.quantile(self._fit.order_statistics, [0.01, 0.99], axis=0)
        if not high.max() > low.min():
            low, high = self._fit.order_statistics[[0, -1]]
        return np.linspace(float(low.min()), float(high.max()), 101)

    def _frame(self, cells: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(cells, grid_index(self.curves.grid), pd.Index(values, name="value"))

    def _surface(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._fit.basis.surface(values, self._fit.surface_coefficients, self._error.squared)

    def surface(self, values: Any = None) -> pd.DataFrame:
        """Return F(s, x), which averages zero over the subjects at each s.

        A curve that stays where F is 0.5 has log hazard 0.5 above the average subject's.

        Parameters
        ----------
        values : array_like, optional
            Values x of the transformed curve; by default 101 that span all but the extremes.

        Returns
        -------
        DataFrame
            Grid x value. Read it only where `support` shows data.
        """
        values = self._values(values)
        return self._frame(self._surface(values)[0], values)

    def surface_se(self, values: Any = None) -> pd.DataFrame:
        """Return the pointwise root mean squared errors of `surface`.

        They include the bias of smoothing, and the doubt about how much to smooth.
        """
        values = self._values(values)
        return self._frame(withheld(self._surface(values)[1], self._error.freedom[:, None]), values)

    def support(self, values: Any = None) -> pd.DataFrame:
        """Count the subjects near each cell of `surface`: within 5% of its default span of x.

        Counts are averaged over 2% of the grid to each side. Beyond 1,000 subjects they are
        estimated from 1,000 order statistics.
        """
        values, near = self._values(values), _NEAR * np.ptp(self._values())
        counts = [
            np.searchsorted(ordered, values + near, "right")
            - np.searchsorted(ordered, values - near)
            for ordered in self._fit.order_statistics.T
        ]
        window = 2 * int(_NEIGHBOURS * len(counts)) + 1
        edges = "wrap" if self.settings["periodic"] else "reflect"
        totals = ndimage.convolve1d(np.array(counts), np.ones(window), axis=0, mode=edges)
        scale = self.n_subjects / len(self._fit.order_statistics) / window
        return self._frame(totals * scale, values)

    def coefficient_function(self, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Return the linear model's beta(s): the log hazard ratio of a curve one unit higher.

        Parameters
        ----------
        level : float
        joint : bool
            Whether the band covers the whole function at once, rather than each point.

        Returns
        -------
        DataFrame
            Over the grid: ``estimate``, ``se``, ``lower`` and ``upper``. The band is centred on
            the average of the fits at every plausible smoothness, and ``se`` includes the
            estimate's distance from that.
        """
        if self.settings["model"] != "linear":
            raise InputError("An additive model has no single slope; use surface() instead.")
        slopes, error = self._fit.basis.slopes, self._error
        estimate, shift = slopes @ self._fit.surface_coefficients, slopes @ error.shift
        root = slopes @ covariance_root(error.covariance)
        sd = np.linalg.norm(root, axis=1)
        reach = band_multiplier(root, level, joint, error.freedom) * sd
        columns = {
            "estimate": estimate,
            "se": withheld(np.hypot(sd, shift), error.freedom),
            "lower": estimate + np.minimum(shift - reach, 0),
            "upper": estimate + np.maximum(shift + reach, 0),
        }
        return pd.DataFrame(columns, grid_index(self.curves.grid))

    def transformed(self, curves: Curves | None = None) -> pd.DataFrame:
        """Return subjects' average curves under the transformation learnt, subject x grid."""
        means, table = self._averages(self.curves if curves is None else curves, [])
        transformed = self._fit.transformation.apply(means, self._conditions.apply(table))
        return pd.DataFrame(transformed, table.index, grid_index(self.curves.grid))

    def _averages(self, curves: Any, columns: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
        check_is_curves(curves)
        grid = self.curves.grid
        if len(curves.grid) != len(grid) or np.abs(curves.grid - grid).max() > 1e-6 * np.ptp(grid):
            raise InputError(
                f"The curves are on another grid than the model's {len(grid):,} points from "
                f"{grid[0]:g} to {grid[-1]:g}; prepare them as the training curves were."
            )
        columns = columns + self._conditions.columns
        table = subject_table(curves, columns)
        check_complete(table, columns)
        means, warnings = average_curves(curves, self.settings["periodic"])
        warn(*warnings, *extrapolated(means, self.curves.values, table.index))
        return means, table

    def _predict(self, data: Any) -> tuple[Risk, pd.Index]:
        means, table = self._averages(data, self._terms.columns)
        new = Predictors(means, self._terms.apply(table), self._conditions.apply(table))
        stratum = self._outcome.stratum_numbers(self._terms.strata_of(table), len(table))
        return Risk.exact(self._fit.linear_predictor(new), stratum), table.index

    def _refit(self, training: np.ndarray, held: np.ndarray) -> tuple[Risk, Baseline]:
        sets, known = self._outcome.sets, self._fit.predictors
        fit, _ = fit_functional(
            sets.select(training), known.select(training), self._fit.specification
        )
        risk = Risk.exact(fit.linear_predictor(known.select(held)), sets.stratum[held])
        return risk, fit.estimate.baseline
