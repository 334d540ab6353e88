"""The result of every decomposition."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.offsets import offset_rows
from gmfpca.data.requirements import cell_sizes
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.inference.bands import along_grid, band_multiplier, withheld
from gmfpca.limits import check_memory
from gmfpca.numerics.groups import row_slices
from gmfpca.results.bands import Bands
from gmfpca.results.level import VANISHING_EIGENVALUE, Level, term_functions, term_values
from gmfpca.results.summary import (
    Summary,
    calibration_lines,
    class_lines,
    convergence_lines,
    design_lines,
    spline_lines,
    summarise,
    survey_lines,
)
from gmfpca.results.uncertainty import function_variance, pair_products, with_terms

_TITLES = {"fit": "Generalized", "mfpca": "Gaussian", "sfpca": "Structured"}


@dataclass(frozen=True, repr=False, eq=False)
class Internals:
    """What the package's own functions need of a fit. No part of the public interface."""

    # Curves x (1 + visits + terms): each curve's weights on the rows of `fixed_functions_of`.
    design: np.ndarray | None = None
    # Curves x pairs: the upper triangle of the covariance of each curve's scores, all levels,
    # given the functions.
    score_covariance: np.ndarray | None = None
    # Curves: each one's row of `score_covariance`, where curves share rows.
    covariance_row: np.ndarray | None = None
    # Functions x points x rank: roots of the covariances of the columns of `Fit.se`.
    fixed_roots: np.ndarray | None = None
    # Points x any x any: the error of the estimated functions, given the scores.
    function_covariance: np.ndarray | None = None
    # Takes weights on `fixed_functions_of` and `loadings_of` to those; None if they are the same.
    function_weights: np.ndarray | None = None
    # The covariates that taught the formula its categories and scalings.
    formula_table: pd.DataFrame | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """A fitted decomposition of curves.

    Attributes
    ----------
    method : str
        The function that estimated the eigenfunctions: "fit", "mfpca" or "sfpca".
    family : str
    curves : Curves
        The data that the scores describe.
    mean : Series
        Over the grid, on the link scale; with a formula, where every term is zero.
    levels : dict of str to Level
        "subject" and "visit", or the design's groupings and then "curve".
    visit_effects, coefficients : DataFrame or None
        Grid x visit (summing to zero) and grid x term.
    noise_variance : float or None
        Of Gaussian curves.
    dispersion : float or None
        The negative binomial's theta: a count's variance is ``mu + mu**2 / theta``.
    cutpoints : ndarray or None
        Of ordinal curves: ``logit P(class > k)`` is the linear predictor less ``cutpoints[k]``,
        and the first is 0.
    inflation : float
        How many cells hold the information of one independent cell, since cells come in bouts or
        vary more than the family allows. It is exactly 1 where they do neither. For quasi-Poisson
        curves it is their scale, a variance over a mean, and so has their unit.
    offset : ndarray or None
        On the link scale: curves x points, with length one for an axis along which it repeats.
    bins : DataFrame or None
        The local fits, a row a bin.
    idata : ArviZ object or None
        The draws, after `sample`.
    settings : dict
        The options used, and the splines' ``breaks`` if knots were added.
    diagnostics : dict
        Convergence of step 4, of refinement and of the sampler, and the model checks.
    warnings : tuple of str
        Every `FitWarning` raised on the way to this result.
    """

    method: str
    family: str
    curves: Curves
    mean: pd.Series
    levels: Mapping[str, Level]
    visit_effects: pd.DataFrame | None = None
    coefficients: pd.DataFrame | None = None
    noise_variance: float | None = None
    dispersion: float | None = None
    cutpoints: np.ndarray | None = None
    inflation: float = 1.0
    offset: np.ndarray | None = None
    bins: pd.DataFrame | None = None
    idata: Any = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # plain JSON values
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # plain JSON values
    warnings: tuple[str, ...] = ()
    internals: Internals = field(default_factory=Internals)

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(lv.eigenvalues)} {name}" for name, lv in self.levels.items())
        sampled = "" if self.idata is None else "; sampled"
        return (
            f"Fit({self.family}; {len(self.curves):,} curves x {len(self.mean):,} points; "
            f"components: {counts}{sampled}; {len(self.warnings)} warnings)"
        )

    @property
    def link(self) -> str:
        """The name of the link, such as "logit"."""
        return family_of(self).link_name

    @property
    def variance_shares(self) -> pd.Series:
        """Each level's share of the variance that all components hold."""
        variances = pd.Series({name: lv.variances.sum() for name, lv in self.levels.items()})
        return (variances / variances.sum()).rename("share").rename_axis("level")

    @property
    def reliability(self) -> float | None:
        """For Gaussian curves, the components' variance over itself plus the noise's."""
        if self.noise_variance is None:
            return None
        signal = sum(level.variances.sum() for level in self.levels.values())
        return float(signal / (signal + self.noise_variance))

    def summary(self) -> Summary:
        """Describe the components, convergence and warnings as text."""
        curves = self.curves
        lines = [
            f"{_TITLES[self.method]} functional PCA, {self.family}: {len(curves):,} curves of "
            f"{curves.subject.nunique():,} subjects on {len(curves.grid):,} points"
        ]
        lines += design_lines(self.levels, curves)
        if "link" in self.settings:
            lines.append(f"Link: {self.link}")
        if (offset := self.settings.get("offset")) is not None:
            lines.append(f"Offset: {offset if isinstance(offset, str) else 'an array'}")
        if self.coefficients is not None:
            lines.append(f"Covariate effects: {', '.join(map(str, self.coefficients.columns))}")
        if self.noise_variance is not None:
            lines.append(
                f"Noise variance {self.noise_variance:.4g}; reliability {self.reliability:.3f}"
            )
        if self.dispersion is not None and (estimator := get_family(self.family).dispersion):
            lines.append(estimator.description.format(self.dispersion))
        lines += class_lines(self.cutpoints, curves.classes) + survey_lines(self.settings)
        if count := self.diagnostics.get("effective_subjects"):
            freedom = self.diagnostics["degrees_of_freedom"]
            lines.append(f"Effective sample size {count:,.0f}; {freedom:,} degrees of freedom.")
        lines += spline_lines(self.settings)
        lines += calibration_lines(self.family, self.inflation, self.settings, self.diagnostics)
        notes = convergence_lines(self.bins, self.diagnostics)
        notes += [f"Warning: {text}" for text in self.warnings]
        live = {name: live_components(self, name) for name in self.levels}
        return summarise(lines, self.levels, live, notes)

    def linear_predictor(self, rows: Any = None) -> np.ndarray:
        """Return posterior means on the link scale, with any offset, missing cells included.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
            The curves wanted; by default all, in the input's order.

        Returns
        -------
        ndarray
            Curves x points.
        """
        functions = np.vstack([fixed_functions_of(self), loadings_of(self)])
        return self._predictor(self._rows(rows), functions)

    def fitted(self, rows: Any = None) -> np.ndarray:
        """Return posterior means on the response scale, missing cells included.

        With trials or exposure these are expected counts, comparable with the values; a missing
        cell whose trials or exposure are missing or zero is given one. For ordinal curves they are
        expected classes.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
            The curves wanted; by default all, in the input's order.

        Returns
        -------
        ndarray
            Curves x points.
        """
        if not (family := family_of(self)).binned:
            return self.linear_predictor(rows)
        rows = self._rows(rows)
        fitted = np.empty((len(rows), len(self.mean)))
        for part, mean, variance in self._link_moments(rows):
            fitted[part] = family.expected_rate(mean, variance)
            fitted[part] *= cell_sizes(self.curves, family, rows[part])
        return fitted

    def probabilities(self, rows: Any = None) -> np.ndarray:
        """Return each class's posterior probability in ordinal curves, missing cells included.

        Parameters
        ----------
        rows : slice, positions or boolean mask, optional
            The curves wanted; by default all, in the input's order.

        Returns
        -------
        ndarray
            Curves x points x classes.
        """
        shares, rows = family_of(self).probabilities, self._rows(rows)
        if shares is None or self.cutpoints is None:
            raise InputError(f"A {self.family} fit has no classes; use fitted().")
        shape = len(rows), len(self.mean), len(self.cutpoints) + 1
        check_memory(8 * math.prod(shape), "The probabilities", "ask for some rows at a time")
        found = np.empty(shape)
        for part, mean, variance in self._link_moments(rows):
            found[part] = shares(mean, variance, self.cutpoints)
        return found

    def intervals(self, level: float = 0.95, rows: Any = None, *, link: bool = False) -> Bands:
        """Return pointwise credible intervals for each curve's expected value.

        They cover unobserved cells too. Those of a calibrated, refined fit include the error of
        the estimated mean and eigenfunctions, and what the kept components leave out.

        Parameters
        ----------
        level : float
        rows : slice, positions or boolean mask, optional
        link : bool
            On the scale of `linear_predictor` rather than that of `fitted`.

        Returns
        -------
        Bands
            Two arrays, curves x points.
        """
        rows = self._rows(rows)
        multiplier = band_multiplier(np.ones((1, 1)), level, joint=False)
        edges = np.empty((2, len(rows), len(self.mean)))
        errors, family = self.internals.function_covariance, family_of(self)
        for part, mean, variance in self._link_moments(rows):
            if errors is not None:
                weights, mapped = self._weights(rows[part]), self.internals.function_weights
                variance += function_variance(
                    weights if mapped is None else weights @ mapped, errors
                )
            edges[:, part] = mean + multiplier * np.sqrt(variance) * np.array([[[-1]], [[1]]])
            if not link:
                edges[:, part] = family.inverse_link(edges[:, part])
                edges[:, part] *= cell_sizes(self.curves, family, rows[part])
        return Bands(*edges)

    @property
    def se(self) -> pd.DataFrame:
        """Standard errors of the mean ("Intercept"), the coefficients and the visit effects.

        Grid x term, with names like "visit[2]" last. NaN where too few subjects inform a term.
        """
        estimate, roots, freedom = _fixed_errors(self)
        se = withheld(np.linalg.norm(roots, axis=2), freedom)
        return pd.DataFrame(se.T, estimate.index, estimate.columns)

    def bands(self, level: float = 0.95, joint: bool = True) -> Bands:
        """Return confidence bands for the mean, the coefficients and the visit effects.

        Parameters
        ----------
        level : float
        joint : bool
            Cover the whole function at once, rather than each point.

        Returns
        -------
        Bands
            Two DataFrames, labelled like `se`.
        """
        estimate, roots, freedom = _fixed_errors(self)
        pairs = zip(roots, freedom, strict=True)
        reach = self.se * np.transpose([band_multiplier(r, level, joint, f) for r, f in pairs])
        return Bands(estimate - reach, estimate + reach)

    def features(self) -> pd.DataFrame:
        """Return a row for each subject: its scores, and the SD of its visit scores.

        Returns
        -------
        DataFrame
            Columns ``subject_1``, ... and ``visit_1_sd``, ...; the SDs are missing for a subject
            with one visit. In other designs, each level within subjects has such SDs.
        """
        if self.method == "sfpca" or "subject" not in self.levels:
            raise InputError("features() needs subjects and visits; use levels[term].scores.")
        subjects = self.levels["subject"]
        features = subjects.scores.rename(columns="subject_{}".format)
        for name, level in self.levels.items():
            owner = np.empty(len(level.scores), np.int64)
            owner[level.unit_of_curve] = subjects.unit_of_curve
            within = np.array_equal(owner[level.unit_of_curve], subjects.unit_of_curve)
            if within and not level.slopes and level is not subjects:
                spread = level.scores.groupby(owner).std().set_axis(features.index)
                spread.columns = [f"{name}_{number}_sd" for number in spread.columns]
                features = pd.concat([features, spread], axis=1)
        return features.rename_axis(columns=None)

    def _rows(self, rows: Any) -> np.ndarray:
        return np.atleast_1d(np.arange(len(self.curves))[slice(None) if rows is None else rows])

    def _predictor(self, rows: np.ndarray, functions: np.ndarray) -> np.ndarray:
        predictor = self._weights(rows) @ functions
        if self.offset is not None:
            predictor += offset_rows(self.offset, rows)
        return predictor

    def _weights(self, rows: np.ndarray) -> np.ndarray:
        """Return some curves' weights on the fixed functions and the eigenfunctions."""
        design = self.internals.design
        scores = [lv.scores.to_numpy()[lv.unit_of_curve[rows]] for lv in self.levels.values()]
        terms, component = self._terms(rows)
        random = terms * np.hstack(scores)[:, component]
        return np.hstack([np.ones((len(rows), 1)) if design is None else design[rows], random])

    def _terms(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each of `loadings_of`, some curves' terms and its place among the scores."""
        terms, components, start = [], [], 0
        for level in self.levels.values():
            values, count = term_values(level, rows), len(level.eigenvalues)
            terms.append(values.repeat(count, axis=1))
            components.append(np.tile(start + np.arange(count), values.shape[1]))
            start += count
        return np.hstack(terms), np.concatenate(components)

    def _link_moments(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        covariance, row = self.internals.score_covariance, self.internals.covariance_row
        if covariance is None:
            raise InputError(f"A fit from {self.method}() holds no intervals for its curves.")
        loadings, levels = loadings_of(self), self.levels.values()
        functions, products = (
            np.vstack([fixed_functions_of(self), loadings]),
            pair_products(loadings),
        )
        remainders = [
            (lv, np.einsum("tpk,upk->ptu", *[lv.remainder] * 2))
            for lv in levels
            if lv.remainder is not None
        ]
        for part in row_slices(len(rows), max(products.shape), 1 << 18):
            own = covariance[rows[part] if row is None else row[rows[part]]]
            if any(level.slopes for level in levels):
                own = with_terms(own, *self._terms(rows[part]))
            variance = np.maximum(own @ products, 0)
            for level, remainder in remainders:
                variance += function_variance(term_values(level, rows[part]), remainder)
            yield part, self._predictor(rows[part], functions), variance


def live_components(fit: Fit, level: str) -> pd.Index:
    """Return the numbers of a level's components, less those whose variance fell to nothing."""
    unit = 1.0
    if not get_family(fit.family).binned:
        unit = fit.noise_variance or 0.0
        if "global_model" in fit.diagnostics:  # which reads Gaussian curves in units of their SD
            unit += sum(own.variances.sum() for own in fit.levels.values())
    variances = fit.levels[level].variances
    return variances.index[variances > VANISHING_EIGENVALUE * unit]


def visit_names(visits: pd.Index) -> list[str]:
    """Name the visit effects, as columns beside the formula's terms."""
    return [f"visit[{label}]" for label in visits]


def _fixed_errors(fit: Fit) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the functions that have bands, their covariances' roots, and degrees of freedom."""
    roots, shifts = fit.internals.fixed_roots, fit.visit_effects
    if roots is None:
        raise InputError("This fit has no standard errors; use gmfpca.bootstrap for bands.")
    shifts = None if shifts is None else shifts.set_axis(visit_names(shifts.columns), axis=1)
    estimate = pd.concat([fit.mean.rename("Intercept"), fit.coefficients, shifts], axis=1)
    # Older files hold no roots for the visit effects, and one number of degrees of freedom.
    freedom = np.full(roots.shape[:2], fit.diagnostics.get("degrees_of_freedom", np.inf))
    if at_places := fit.diagnostics.get("band_freedom"):
        freedom = along_grid(np.array(list(at_places.values())), len(estimate))
    return estimate.iloc[:, : len(roots)].rename_axis(columns="term"), roots, freedom


def fixed_functions_of(fit: Fit) -> np.ndarray:
    """Return the mean, the visit effects and the coefficients, a row each."""
    parts = (fit.mean.to_frame(), fit.visit_effects, fit.coefficients)
    return np.vstack([part.to_numpy().T for part in parts if part is not None])


def loadings_of(fit: Fit) -> np.ndarray:
    """Return every level's eigenfunctions and then its slopes', a row each."""
    return np.vstack([own.T for level in fit.levels.values() for own in term_functions(level)])


def dispersion_of(fit: Fit) -> Any:
    """Return the extra parameter as the family's functions take it."""
    if fit.cutpoints is not None:
        return fit.cutpoints
    return fit.dispersion or fit.noise_variance or 1.0


def family_of(fit: Fit) -> Family:
    """Return a fit's family, with the link that it has in this fit."""
    return get_family(fit.family, fit.settings.get("link")).given(dispersion_of(fit))
