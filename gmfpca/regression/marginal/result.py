"""The result of the marginal model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of
from gmfpca.data.checks import as_numbers
from gmfpca.errors import InputError
from gmfpca.inference.bands import band_multiplier, covariance_root, interpolated, withheld
from gmfpca.numerics.splines import Splines
from gmfpca.results.bands import Bands
from gmfpca.results.fit import Fit
from gmfpca.results.level import grid_index
from gmfpca.results.summary import Summary, survey_lines

# How far beyond the observed index a surface is continued, as a share of its range.
_MARGIN = 0.1
# Between this many points a basis function, a smooth error has no larger peak to speak of.
_POINTS_A_FUNCTION = 10

Term = str | Mapping[str, float]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MarginalFit:
    """Population-average surfaces over the grid and an index, one for each term.

    Attributes
    ----------
    index : str
        The index's name.
    grid : ndarray
    time_of_day : bool
        Whether the grid is in minutes after midnight.
    smoothing : DataFrame
        A row a term: its penalties' weights and its effective degrees of freedom.
    first_stage : MarginalFit or None
        The estimate under working independence; None on that estimate itself.
    working_covariance : Fit or None
        The `mfpca` of the residuals, which weights the second stage.
    n_curves, n_subjects : int
        Those with an observed value.
    settings : dict
        The options used.
    warnings : tuple of str
        Every `FitWarning` raised on the way to this result.
    """

    index: str
    grid: np.ndarray
    time_of_day: bool
    smoothing: pd.DataFrame
    first_stage: "MarginalFit | None" = None
    working_covariance: Fit | None = None
    n_curves: int
    n_subjects: int
    settings: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    _grid_basis: np.ndarray  # points x size
    _index_splines: Splines
    _coefficients: np.ndarray  # terms x index size x size
    _roots: np.ndarray  # terms x index size x size x rank, of all the terms' covariance
    _freedom: np.ndarray  # terms x index values x grid points, both evenly spaced

    def __repr__(self) -> str:
        low, high = self.index_range
        return (
            f"MarginalFit({self.n_curves:,} curves of {self.n_subjects:,} subjects; "
            f"{len(self.grid):,} points x {self.index} from {low:g} to {high:g}; terms: "
            f"{', '.join(self.terms)}; {len(self.warnings)} warnings)"
        )

    @property
    def terms(self) -> list[str]:
        """The surfaces' names: "Intercept", then the formula's columns."""
        return list(self.smoothing.index)

    @property
    def index_range(self) -> tuple[float, float]:
        """The least and greatest index observed."""
        return float(self._index_splines.breaks[0]), float(self._index_splines.breaks[-1])

    def surface(self, term: Term = "Intercept", at: Any = None) -> pd.DataFrame:
        """Return a term's surface.

        Parameters
        ----------
        term : str or dict
            "Intercept" is the mean where every covariate is zero; the others are slopes. A dict
            of weights adds terms up: ``{"Intercept": 1, "BMI": 30}`` is the mean at a BMI of 30.
        at : number or sequence, optional
            Values of the index; by default 41 across its range. A surface continues in a
            straight line for a tenth of that range at each end, and no further.

        Returns
        -------
        DataFrame
            Grid x index value.
        """
        at, design = self._index_design(at)
        values = (
            self._grid_basis @ (design @ np.tensordot(self._weights(term), self._coefficients, 1)).T
        )
        return self._labelled(values, at)

    def se(self, term: Term = "Intercept", at: Any = None) -> pd.DataFrame:
        """Return standard errors that hold whether or not the working covariance is right.

        Parameters
        ----------
        term, at
            As in `surface`.

        Returns
        -------
        DataFrame
            Grid x index value; NaN where too few subjects inform the surface.
        """
        at, design = self._index_design(at)
        roots = np.tensordot(design, self._root(term), axes=1)
        basis = self._grid_basis
        variances = [np.sum(basis @ (root @ root.T) * basis, axis=1) for root in roots]
        se = np.sqrt(np.maximum(variances, 0)).T
        return self._labelled(withheld(se, self._freedom_at(term, at)), at)

    def bands(
        self, term: Term = "Intercept", at: Any = None, level: float = 0.95, joint: bool = True
    ) -> Bands:
        """Return confidence bands around a surface.

        Parameters
        ----------
        term, at
            As in `surface`.
        level : float
        joint : bool
            Cover the whole grid at all the values in ``at`` at once, rather than each point.

        Returns
        -------
        Bands
            Two DataFrames, grid x index value.
        """
        root = np.ones((1, 1))
        if joint:
            step = max(1, len(self.grid) // (_POINTS_A_FUNCTION * self._grid_basis.shape[1]))
            roots = np.tensordot(self._index_design(at)[1], self._root(term), axes=1)
            root = (self._grid_basis[::step] @ roots).reshape(-1, roots.shape[2])
        freedom = self._freedom_at(term, self._index_design(at)[0])
        reach = self.se(term, at).to_numpy() * band_multiplier(root, level, joint, freedom)
        estimate = self.surface(term, at)
        return Bands(estimate - reach, estimate + reach)

    def summary(self) -> Summary:
        """Describe the smoothing, the working covariance and the warnings as text."""
        lines = [repr(self), "", self.smoothing.to_string(float_format="{:.4g}".format), ""]
        lines += survey_lines(self.settings)
        if (working := self.working_covariance) is None:
            lines.append("Working covariance: independence")
        else:
            parts = [f"{name} {lv.eigenvalues.sum():.4g}" for name, lv in working.levels.items()]
            lines.append(
                f"Working variances: {', '.join(parts)}, noise {working.noise_variance:.4g}"
            )
        return Summary("\n".join(lines + [f"Warning: {text}" for text in self.warnings]))

    def _weights(self, term: Term) -> np.ndarray:
        """Return each term's part in the surface asked for."""
        given, weights = term if isinstance(term, Mapping) else {term: 1}, np.zeros(len(self.terms))
        at = [self.terms.index(one_of(name, "term", self.terms)) for name in given]
        weights[at] = as_numbers(list(given.values()), "term")
        if not (np.isfinite(weights).all() and weights.any()):
            raise InputError(f"term={term!r}: give finite weights that are not all zero.")
        return weights

    def _root(self, term: Term) -> np.ndarray:
        """Return index size x size x rank, with no more rank than one surface needs."""
        rows = np.tensordot(self._weights(term), self._roots, 1).reshape(-1, self._roots.shape[-1])
        return covariance_root(rows @ rows.T).reshape(*self._roots.shape[1:3], -1)

    def _freedom_at(self, term: Term, at: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom, grid x index value."""
        known = self._freedom[self._weights(term) != 0].min(axis=0)
        by_index = interpolated(known.T, np.linspace(*self.index_range, len(known)), at)
        return interpolated(
            by_index.T, np.linspace(0, 1, known.shape[1]), np.linspace(0, 1, len(self.grid))
        ).T

    def _index_design(self, at: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the index values wanted, and the B-splines there."""
        low, high = self.index_range
        at = np.linspace(low, high, 41) if at is None else np.atleast_1d(as_numbers(at, "at"))
        if at.ndim != 1 or not at.size:
            raise InputError(f"at has shape {at.shape}; give a value of {self.index}, or a list.")
        inside = np.clip(at.astype(float), low, high)
        beyond = at - inside
        far = ~(np.abs(beyond) <= _MARGIN * (high - low))
        if far.any():
            raise InputError(
                f"at has {at[far][0]:g}, but {self.index} was observed from {low:g} to {high:g}; "
                "choose values in that range."
            )
        design, step = self._index_splines.design(inside), 1e-6 * (high - low)
        slope = (design - self._index_splines.design(inside - step * np.sign(beyond))) / step
        return at, design + np.abs(beyond)[:, None] * slope

    def _labelled(self, values: np.ndarray, at: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, grid_index(self.grid), pd.Index(at, name=self.index))
