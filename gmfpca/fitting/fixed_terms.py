"""The mean, visit effects and covariates as one design, for the solvers and for the user."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gmfpca.data.curves import Curves
from gmfpca.data.formulas import FixedDesign, check_full_rank
from gmfpca.data.levels import fixed_part, level_columns, levels_of
from gmfpca.errors import InputError
from gmfpca.inference.bands import along_grid, covariance_root, places, scarcity_notes
from gmfpca.numerics.groupings import Grouping
from gmfpca.results.fit import Fit, visit_names
from gmfpca.results.level import grid_index
from gmfpca.scores.conclusion import Contrasts
from gmfpca.spelling import option

_MOST_TERMS = 100  # step 4 inverts a matrix of terms x splines rows
_SAME_TERM = 2e-3  # of its largest value; release 0.1.0 took the log of a byte in half precision


def _visit_labels(curves: Curves) -> pd.Index:
    labels = curves.visit.unique()
    try:
        return labels[labels.argsort()]
    except TypeError:  # labels of mixed types have no order but that of appearance
        return labels


def _indicators(curves: Curves, labels: pd.Index | None) -> np.ndarray:
    if labels is None:
        return np.empty((len(curves), 0))
    position = {label: k for k, label in enumerate(labels)}
    codes, distinct = curves.visit.factorize()
    for label in (label for label in distinct if label not in position):
        raise InputError(
            f"Visit {label!r} has no effect in the fit, which knows {labels[:12].tolist()}; use "
            f"those labels, or fit without {option('visit_effects')}."
        )
    return np.eye(len(labels))[np.array([position[label] for label in distinct])[codes]]


def _follow(columns: np.ndarray, codes: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Tell the columns that are, within groups, a constant plus some multiple of the terms."""
    groups = Grouping.of([codes], len(codes))
    within, slopes = (own - groups.spread(own[groups.first]) for own in (columns, terms))
    within = within - slopes @ np.linalg.lstsq(slopes, within, rcond=None)[0]
    return np.abs(within).max(axis=0) < 1e-8


@dataclass(frozen=True)
class FixedTerms:
    """The user's terms, and the centred, scaled ones that the solvers fit."""

    public: np.ndarray  # curves x (1 + visits + covariates), in the input's order
    to_public: np.ndarray  # takes the fitted functions to the user's
    smoothing_group: np.ndarray  # fitted terms; the visit contrasts share one
    visits: pd.Index | None
    names: list[str]
    table: pd.DataFrame | None  # the columns that the formula reads
    # Levels x fitted terms: whether its groups, rather than their curves, replicate the term. They
    # do where it is constant within them, or where the level has a slope in it.
    constant: np.ndarray
    n_groups: np.ndarray  # levels

    @classmethod
    def of(
        cls,
        curves: Curves,
        visit_effects: bool,
        formula: str | None,
        weights: np.ndarray | None = None,
    ) -> "FixedTerms":
        """Build and check the design; ``weights`` are the curves' in a survey."""
        visits = _visit_labels(curves) if visit_effects else None
        names, covariates, table = [], np.empty((len(curves), 0)), None
        levels, columns = levels_of(formula, curves), level_columns(formula, curves.table)
        if (fixed := fixed_part(formula)) is not None:
            design = FixedDesign.learn(fixed, curves.table)
            if design.names[:1] != ["Intercept"]:
                raise InputError(
                    f"{option('formula', formula)} must keep the intercept, which is the mean."
                )
            names, covariates = design.names[1:], design.matrix[:, 1:]
            columns = design.columns + columns
        if formula is not None:
            table = curves.table.rename(columns=str)[list(dict.fromkeys(columns))]
        n_visits = 0 if visits is None else len(visits)
        if n_visits + len(names) > _MOST_TERMS:
            raise InputError(
                f"{n_visits} visit effects and {len(names)} covariate terms exceed the limit of "
                f"{_MOST_TERMS}; use visit labels that subjects share, such as the weekday."
            )
        weights = np.ones(len(curves)) if weights is None else weights
        counted = weights > 0
        if not counted.all():  # a term may be constant among the rest, and have no scale
            check_full_rank(np.insert(covariates[counted], 0, 1, axis=1), ["Intercept", *names])
        contrasts = linalg.helmert(n_visits).T * np.sqrt(n_visits) if n_visits else np.empty((0, 0))
        centre = weights @ covariates / weights.sum()
        scale = np.sqrt(weights @ (covariates - centre) ** 2 / weights.sum())
        to_public = linalg.block_diag(1.0, contrasts, np.diag(1 / scale))
        n_contrasts = contrasts.shape[1]
        to_public[0, 1 + n_contrasts :] = -centre / scale
        public = np.hstack([np.ones((len(curves), 1)), _indicators(curves, visits), covariates])
        fitted_names = ["Intercept", *["visit effects"] * n_contrasts, *names]
        check_full_rank(public[counted] @ to_public, fitted_names)
        groups = [0, *[1] * n_contrasts, *range(2, 2 + len(names))]
        rows = public[counted] @ to_public
        constant = np.array(
            [_follow(rows, own.codes[counted], own.values[counted]) for own in levels]
        )
        n_groups = np.array([len(np.unique(own.codes[counted])) for own in levels])
        smoothing_group = np.unique(groups, return_inverse=True)[1]
        return cls(public, to_public, smoothing_group, visits, names, table, constant, n_groups)

    @property
    def _freedom(self) -> np.ndarray:
        """Each level's groups, less the terms that they replicate."""
        return np.maximum(self.n_groups - self.constant.sum(axis=1), 1)

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the level with the fewest."""
        return int(self._freedom.min())

    @property
    def fitted(self) -> np.ndarray:
        """The solvers' design, in the input's order."""
        return self.public @ self.to_public

    def label(
        self, coefficients: np.ndarray, design: np.ndarray, grid: np.ndarray
    ) -> dict[str, Any]:
        """Return a `Fit`'s fixed effects, from the fitted terms' spline coefficients."""
        functions, index = design @ (self.to_public @ coefficients).T, grid_index(grid)
        fields: dict[str, Any] = {"mean": pd.Series(functions[:, 0], index, name="mean")}
        if self.visits is not None:
            shifts = functions[:, 1 : 1 + len(self.visits)]
            fields["visit_effects"] = pd.DataFrame(shifts, index, self.visits)
        if self.names:
            terms = pd.Index(self.names, name="term")
            fields["coefficients"] = pd.DataFrame(functions[:, -len(terms) :], index, terms)
        return fields

    @property
    def _banded(self) -> tuple[list[str], np.ndarray]:
        """The functions that get bands, and their weights on the fitted terms."""
        visits = [] if self.visits is None else visit_names(self.visits)
        order = [0, *range(-len(self.names), 0), *range(1, 1 + len(visits))]
        return ["Intercept", *self.names, *visits], self.to_public[order]

    def contrasts(self, design: np.ndarray) -> Contrasts:
        """Return the functions that get bands; a term has its scarcest level's freedom."""
        rows, at = self._banded[1], design[places(len(design))]
        level = np.where(self.constant, self._freedom[:, None], np.inf).argmin(axis=0)
        freedom = np.where(rows != 0, self._freedom[level], np.inf).min(axis=1)
        growth = (self.n_groups / self._freedom)[level]
        return Contrasts(np.array([np.kron(row, at) for row in rows]), freedom, growth)

    def support(self, freedom: np.ndarray, n_points: int) -> tuple[dict[str, Any], list[str]]:
        """Return the diagnostics and warnings that go with the contrasts' degrees of freedom."""
        diagnostics: dict[str, Any] = {"degrees_of_freedom": self.degrees_of_freedom}
        names = self._banded[0]
        diagnostics["band_freedom"] = dict(zip(names, freedom.tolist(), strict=True))
        return diagnostics, scarcity_notes(names, along_grid(freedom, n_points))

    def roots(self, covariances: list[np.ndarray], design: np.ndarray) -> np.ndarray:
        """Return roots of the covariances over the grid: the mean, coefficients, visit effects.

        Of several estimates, each point takes the largest standard error.
        """
        n_terms, size = self.to_public.shape[1], design.shape[1]
        roots = []
        for weights in self._banded[1]:
            own = [
                np.einsum("s,satb,t->ab", weights, c.reshape(n_terms, size, n_terms, size), weights)
                for c in covariances
            ]
            root = design @ covariance_root(np.mean(own, axis=0))
            largest = np.max([np.sum(design @ c * design, axis=1) for c in own], axis=0)
            present = np.maximum(np.sum(root**2, axis=1), 1e-300)
            roots.append(root * np.sqrt(np.maximum(largest, 0) / present)[:, None])
        return np.array(roots)


def _check_as_fitted(fit: Fit, design: FixedDesign) -> None:
    """Refuse a saved fit whose terms meant something else, as when ``^`` was an exclusive or."""
    assert fit.internals.design is not None
    now = design.apply(fit.curves.table)[:, 1:]
    then = fit.internals.design[:, -now.shape[1] :]
    if now.shape != then.shape or np.any(np.abs(now - then) > _SAME_TERM * np.abs(now).max(axis=0)):
        raise InputError(
            f"The terms of {design.formula!r} no longer come out as they did in this fit. Release "
            "0.1.0 misread ^ and let small integer types overflow; fit the curves again."
        )


def design_for(fit: Fit, curves: Curves) -> np.ndarray:
    """Return other curves' weights on a fit's mean, visit effects and coefficients."""
    visits = None if fit.visit_effects is None else fit.visit_effects.columns
    parts = [np.ones((len(curves), 1)), _indicators(curves, visits)]
    if fit.coefficients is not None and fit.internals.formula_table is not None:
        design = FixedDesign.learn(fixed_part(fit.settings["formula"]), fit.internals.formula_table)
        _check_as_fitted(fit, design)
        parts.append(design.apply(curves.table)[:, 1:])
    return np.hstack(parts)
