"""Curves with survival times from a known functional Cox model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gmfpca.arguments import check_type, one_of, whole_number
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.limits import check_memory
from gmfpca.numerics.components import principal_components
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import MIN_POINTS, Smoother, grid_weights
from gmfpca.regression.cox.functional_result import FunctionalCox

Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]

SURFACES: dict[str, Surface] = {
    "2x": lambda s, x: 2 * x,
    "xs": lambda s, x: x * s,
    "x^3s": lambda s, x: x**3 * s,
    "sin(xs)": lambda s, x: np.sin(x * s),
}
_LENGTH = 2.0  # known surfaces live on [0, 2] x [-1, 1]
_N_COSINES = 12  # more than the default basis over the grid, so that no part of it is idle
_EXPLAINED = 0.99  # of an imitated model's curves; the rest is mostly noise
# The default cohort: a Weibull hazard, an end of study, and a quarter dropping out before it.
_YEARS, _HAZARD_AT_END, _SHAPE, _DROPOUT = 10.0, 0.3, 1.3, 0.25


@dataclass(frozen=True, repr=False, eq=False)
class SurvivalTruth:
    """What generated a simulated cohort, in the conventions of `functional_cox`.

    Attributes
    ----------
    surface : DataFrame
        Grid x value, averaging zero over the subjects at each point. `functional_cox` averages
        its surface over the grid, so a known F that is integrated over [0, 2] stands here as 2 F.
    linear_predictor : Series
        Each subject's log hazard ratio to the baseline.
    baseline_hazard : Series
        The cumulative hazard over time, where the linear predictor is zero.
    """

    surface: pd.DataFrame
    linear_predictor: pd.Series
    baseline_hazard: pd.Series

    def __repr__(self) -> str:
        return f"SurvivalTruth(SD of the linear predictor {self.linear_predictor.std():.3g})"


@dataclass(frozen=True, eq=False)
class SurvivalSimulation:
    """Simulated ``curves``, one a subject with covariates time and event, and their ``truth``."""

    curves: Curves
    truth: SurvivalTruth


def simulate_survival(
    surface: str | Surface | None = None,
    *,
    n_subjects: int = 1000,
    n_points: int | None = None,
    like: FunctionalCox | None = None,
    seed: Any = None,
) -> SurvivalSimulation:
    """Simulate curves and right-censored survival times.

    Parameters
    ----------
    surface : {"2x", "xs", "x^3s", "sin(xs)"} or callable, optional
        A known F(s, x), whose integral over s in [0, 2] is the log hazard ratio; the curves are
        scaled to be uniform on [-1, 1] at each point. By default the surface of ``like``, or
        "x^3s" without it.
    n_subjects : int
    n_points : int, optional
        100 by default; with ``like``, its grid is used.
    like : FunctionalCox, optional
        A fitted model to imitate: curves are drawn from the principal components of its curves,
        event times from its baseline hazard, and censoring times from its censored subjects.
        Under its own surface, covariates are resampled, and shift the curves linearly. Without
        ``like`` the curves are sums of cosines, and the hazard is Weibull over ten years.
    seed : int or Generator, optional

    Returns
    -------
    SurvivalSimulation
        ``.curves``, whose covariates include ``time`` and ``event``, and ``.truth``.
    """
    _check(surface, n_subjects, n_points, like, seed)
    random = np.random.default_rng(seed)
    loadings = _cosines(n_points or 100) if like is None else _loadings(like, surface is None)
    deviations = random.standard_normal((n_subjects, len(loadings))) @ loadings
    subjects = pd.RangeIndex(1, n_subjects + 1, name="subject")
    baseline = _weibull_baseline() if like is None else like.baseline_hazard.copy()
    if like is not None and surface is None:
        rows = random.integers(like.n_subjects, size=n_subjects)
        seen, grid = like.curves.values, like.curves.grid
        # Beyond the values seen at a point, the fitted surface is only extrapolation.
        values = np.clip(_expected_curves(like, rows) + deviations, seen.min(0), seen.max(0))
        covariates = like.curves.covariates.iloc[rows].reset_index(drop=True)
        drawn = replace(like._fit.predictors.select(rows), curves=values)
        risk, table = like._fit.linear_predictor(drawn), like.surface()
    else:
        sd = np.linalg.norm(loadings, axis=0)
        values = 2 * special.ndtr(deviations / np.where(sd > 0, sd, 1)) - 1
        grid, covariates = _known_grid(len(sd), like), pd.DataFrame()
        function = surface if callable(surface) else SURFACES[surface or "x^3s"]
        risk, table = _known_truth(function, values, grid)
        if like is not None:
            baseline *= np.exp(like.linear_predictor.mean())

    needed = random.exponential(size=n_subjects) * np.exp(-risk)  # the hazard that ends a life
    if like is None:
        failure = _YEARS * (needed / _HAZARD_AT_END) ** (1 / _SHAPE)
        censoring = np.minimum(random.uniform(0, _YEARS / _DROPOUT, n_subjects), _YEARS)
    else:
        failure = np.append(baseline.index, np.inf)[np.searchsorted(baseline.to_numpy(), needed)]
        followed, failed = like.follow_up["time"], like.follow_up["event"]
        censoring = random.choice(
            [followed.max()] if failed.all() else followed[~failed], n_subjects
        )
    outcome = {"time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(int)}
    curves = Curves(
        values,
        subjects,
        grid=grid,
        covariates=covariates.assign(**outcome),
        time_of_day=like is not None and surface is None and like.curves.time_of_day,
    )
    risk_by_subject = pd.Series(risk, subjects, name="linear_predictor")
    return SurvivalSimulation(curves, SurvivalTruth(table, risk_by_subject, baseline))


def _check(surface: Any, n_subjects: Any, n_points: Any, like: Any, seed: Any) -> None:
    if isinstance(surface, FunctionalCox):
        raise InputError("surface is a fitted model; to imitate it, give it as like.")
    if surface is not None and not callable(surface):
        one_of(surface, "surface", SURFACES)
    check_type(like, "like", FunctionalCox | None, "the result of functional_cox")
    if like is not None and like.baseline_hazard.index.nlevels > 1:
        raise InputError("like has strata; refit it with them as covariates to imitate it.")
    if like is not None and n_points is not None:
        raise InputError("like sets the grid; leave n_points out.")
    if like is not None and surface is None and {"time", "event"} & set(like.curves.covariates):
        raise InputError("like has a covariate named 'time' or 'event'; rename it and refit.")
    whole_number(n_subjects, "n_subjects", 2)
    whole_number(MIN_POINTS if n_points is None else n_points, "n_points", MIN_POINTS)
    cells = int(n_subjects) * (int(n_points or 100) if like is None else len(like.curves.grid))
    check_memory(16 * cells, f"{cells:,} simulated cells", "ask for fewer")
    if not isinstance(seed, np.random.Generator | None):
        whole_number(seed, "seed", 0)


def _cosines(n_points: int) -> np.ndarray:
    """Return the loadings of smooth curves whose first component is their level."""
    order = np.arange(_N_COSINES)[:, None]
    position = (np.arange(n_points) + 0.5) / n_points
    return np.cos(np.pi * order * position) / (1 + order)


def _smoothed(like: FunctionalCox) -> tuple[Smoother, np.ndarray]:
    """Return a smoother, and the coordinates of a model's smoothed curves."""
    values = like.curves.values
    smoother = Smoother.on_grid(like.curves.grid, periodic=like.settings["periodic"])
    basis, mean = smoother.orthonormal, values.mean(axis=0, dtype=float)
    coordinates, total = np.empty((len(values), basis.shape[1])), 0.0
    for rows in row_slices(*values.shape):
        centred = values[rows] - mean
        coordinates[rows], total = centred @ basis, total + np.sum(centred**2)
    energy = np.sum(coordinates**2, axis=0)
    shrinkage = smoother.shrinkage(energy, total - energy.sum())
    return smoother, smoother.smooth(mean) + coordinates * shrinkage


def _explained(like: FunctionalCox, coordinates: np.ndarray) -> np.ndarray:
    """Return the coordinates' least-squares fit on a constant and the model's covariates."""
    columns = pd.get_dummies(like.curves.covariates.assign(_constant=1.0)).to_numpy(float)
    return columns @ np.linalg.lstsq(columns, coordinates, rcond=None)[0]


def _expected_curves(like: FunctionalCox, rows: np.ndarray) -> np.ndarray:
    smoother, coordinates = _smoothed(like)
    return _explained(like, coordinates)[rows] @ smoother.orthonormal.T


def _loadings(like: FunctionalCox, given_covariates: bool) -> np.ndarray:
    """Return the principal components of a model's curves, scaled for unit-variance scores."""
    smoother, coordinates = _smoothed(like)
    if given_covariates:
        coordinates = coordinates - _explained(like, coordinates)
    found = principal_components(np.cov(coordinates.T), smoother.orthonormal, smoother.weights)
    kept = found.leading(None, _EXPLAINED)
    return np.sqrt(kept.eigenvalues)[:, None] * kept.functions


def _known_grid(n_points: int, like: FunctionalCox | None) -> np.ndarray:
    grid = np.arange(n_points) if like is None else like.curves.grid
    return _LENGTH * (grid - grid[0]) / np.ptp(grid)


def _known_truth(
    function: Surface, values: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the subjects' centred integrals of F, and the surface that averages to them."""

    def evaluate(x: np.ndarray) -> np.ndarray:
        heights = np.asarray(function(*np.broadcast_arrays(grid, x)), dtype=float)
        if heights.shape != (len(x), len(grid)) or not np.isfinite(heights).all():
            raise InputError(
                "surface(s, x) must return a finite number for each cell of its two arrays, for s "
                "in [0, 2] and x in [-1, 1]."
            )
        return _LENGTH * heights

    along, levels = evaluate(values), np.linspace(-1, 1, 101)
    centre = along.mean(axis=0)
    table = pd.DataFrame(
        (evaluate(levels[:, None]) - centre).T,
        pd.Index(grid, name="grid"),
        pd.Index(levels, name="value"),
    )
    return (along - centre) @ grid_weights(grid), table


def _weibull_baseline() -> pd.Series:
    times = pd.Index(np.linspace(0, _YEARS, 1001), name="time")
    return pd.Series(_HAZARD_AT_END * (times / _YEARS) ** _SHAPE, times, name="cumulative_hazard")
