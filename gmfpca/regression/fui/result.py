"""The result of fast univariate inference."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.mixed_formulas import MixedDesign
from gmfpca.data.requirements import cell_sizes
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.inference.bands import along_grid, band_multiplier, withheld
from gmfpca.results.bands import Bands


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FuiFit:
    """Coefficient functions from a mixed model at every grid point.

    Attributes
    ----------
    formula, family : str
    curves : Curves
    raw : DataFrame
        Grid x term: the pointwise estimates, on the link scale.
    coefficients : DataFrame
        Grid x term: those estimates, smoothed.
    variances : DataFrame
        Grid x component: the pointwise variances and covariances of the random effects, named like
        ``"years | id"`` and ``"Intercept, years | id"``, and for Gaussian curves ``"noise"``.
        The negative binomial's theta is ``"dispersion"``.
    points : DataFrame
        A row for each grid point: ``n_observed``, and the flags ``estimable``, ``constant``,
        ``separated``, ``singular`` and ``converged``.
    settings, diagnostics : dict
        The options used, and how the standard errors came about.
    warnings : tuple of str
        Every `FitWarning` raised on the way to this result.
    """

    formula: str
    family: str
    curves: Curves
    raw: pd.DataFrame
    coefficients: pd.DataFrame
    variances: pd.DataFrame
    points: pd.DataFrame
    settings: Mapping[str, Any] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _design: MixedDesign
    _basis: np.ndarray  # points x size, the smoother's orthonormal functions
    # For each random term, groups x effects x points (float32), and groups x effects x size.
    _raw_effects: list[np.ndarray]
    _smooth_effects: list[np.ndarray]
    _roots: np.ndarray  # terms x size x size, roots of the coordinates' covariances
    _least_se: np.ndarray  # terms x points, or x one

    def __repr__(self) -> str:
        n_boot = self.settings["n_boot"]
        inference = f"bands from {n_boot} resamples" if n_boot else "analytic bands"
        return (
            f"FuiFit({self.family}, {self.formula!r}; {len(self.curves):,} curves x "
            f"{len(self.raw):,} points; {inference}; {len(self.warnings)} warnings)"
        )

    @property
    def se(self) -> pd.DataFrame:
        """Standard errors of `coefficients`, grid x term; NaN where too few subjects inform one."""
        se = np.maximum(np.linalg.norm(self._basis @ self._roots, axis=2), self._least_se)
        se = withheld(se, self._freedom()).T
        return pd.DataFrame(se, self.raw.index, self.raw.columns)

    def bands(self, level: float = 0.95, joint: bool = True) -> Bands:
        """Return confidence bands for `coefficients`.

        Parameters
        ----------
        level : float
        joint : bool
            Cover a term's whole function at once, rather than each point.

        Returns
        -------
        Bands
            Two DataFrames, grid x term.
        """
        pairs = zip(self._basis @ self._roots, self._freedom(), strict=True)
        reach = self.se * np.transpose([band_multiplier(r, level, joint, f) for r, f in pairs])
        return Bands(self.coefficients - reach, self.coefficients + reach)

    def random_effects(
        self, group: str | None = None, effect: str | None = None, *, smooth: bool = True
    ) -> pd.DataFrame:
        """Return the predicted random effects (conditional modes or means), on the link scale.

        Parameters
        ----------
        group : str, optional
            A grouping such as ``"id"`` or ``"id:session"``; by default the outermost.
        effect : str, optional
            Such as ``"Intercept"`` or ``"years"``; by default the grouping's first.
        smooth : bool
            Smoothed along the grid, rather than pointwise.

        Returns
        -------
        DataFrame
            Groups, in order of first appearance, x grid.
        """
        terms = self._design.random
        choices = [(t, k) for t, term in enumerate(terms) for k in range(len(term.names))]
        for t, k in choices:
            term = terms[t]
            if group in (None, term.group) and effect in (None, term.names[k]):
                effects = self._effects(t, k, slice(None), smooth)
                return pd.DataFrame(effects, term.labels, self.raw.index)
        if not terms:
            raise InputError(f"The formula {self.formula!r} has no random term.")
        known = ", ".join(str((terms[t].group, terms[t].names[k])) for t, k in choices)
        raise InputError(f"group={group!r}, effect={effect!r} is not in the model; choose {known}.")

    def linear_predictor(self, rows: Any = None, *, smooth: bool = True) -> np.ndarray:
        """Return each curve's fixed plus random part on the link scale, missing cells included.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
            The curves wanted; by default all, in the input's order.
        smooth : bool
            From the smoothed coefficients and effects, rather than the pointwise ones.

        Returns
        -------
        ndarray
            Curves x points.
        """
        rows, coefficients = self._rows(rows), self.coefficients if smooth else self.raw
        predictor = self._design.fixed.matrix[rows] @ coefficients.to_numpy().T
        for t, term in enumerate(self._design.random):
            for k, column in enumerate(term.matrix[rows].T):
                predictor += column[:, None] * self._effects(t, k, term.codes[rows], smooth)
        return predictor

    def fitted(self, rows: Any = None, *, smooth: bool = True) -> np.ndarray:
        """Return `linear_predictor` on the response scale.

        With trials or exposure these are expected counts, comparable with the values; a missing
        cell whose trials or exposure are missing or zero is given one.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
        smooth : bool

        Returns
        -------
        ndarray
            Curves x points.
        """
        rows, family = self._rows(rows), get_family(self.family)
        rate = family.inverse_link(self.linear_predictor(rows, smooth=smooth))
        return rate * cell_sizes(self.curves, family, rows)

    def _rows(self, rows: Any) -> np.ndarray:
        return np.atleast_1d(np.arange(len(self.curves))[slice(None) if rows is None else rows])

    def _effects(self, term: int, effect: int, groups: Any, smooth: bool) -> np.ndarray:
        if smooth:
            return self._smooth_effects[term][groups, effect] @ self._basis.T
        return self._raw_effects[term][groups, effect].astype(float)

    def _freedom(self) -> np.ndarray:
        return along_grid(np.array(list(self.diagnostics["band_freedom"].values())), len(self.raw))
