"""Simulated curves with a known truth: the paper's two cases, and days of activity."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, whole_number
from gmfpca.data.checks import as_numbers
from gmfpca.data.curves import MINUTES_A_DAY, Curves
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.limits import MOST_CLASSES, check_memory
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.precision import stored_as

_LARGEST_LOG_MEAN = 25
_LARGEST_CUTPOINT = 100


@dataclass(frozen=True, repr=False, eq=False)
class TrueLevel:
    """A level's true components, labelled as in `Level`."""

    eigenfunctions: pd.DataFrame
    eigenvalues: pd.Series
    scores: pd.DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class Truth:
    """What generated the curves, labelled as in `Fit`."""

    mean: pd.Series
    levels: dict[str, TrueLevel]

    def linear_predictor(self, rows: Any = slice(None)) -> np.ndarray:
        """Return the true curves x points on the link scale, for all curves or some rows."""
        n_curves = max(len(level.scores) for level in self.levels.values())
        rows = np.atleast_1d(np.arange(n_curves)[rows])
        predictor = np.tile(self.mean.to_numpy(), (len(rows), 1))
        for level in self.levels.values():
            scores = level.scores.to_numpy()[rows // (n_curves // len(level.scores))]
            predictor += scores @ level.eigenfunctions.to_numpy().T
        return predictor

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(lv.eigenvalues)} {name}" for name, lv in self.levels.items())
        return f"Truth({len(self.mean)} points; components: {counts})"


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated ``curves`` and their ``truth``."""

    curves: Curves
    truth: Truth


def _check_counts(**counts: Any) -> None:
    cells = math.prod(whole_number(count, name) for name, count in counts.items())
    check_memory(4 * cells, f"{cells:,} simulated cells", "ask for fewer")


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed={seed!r}: give a whole number of 0 or more.") from error


def _checked_cutpoints(given: Any) -> np.ndarray:
    cuts = np.atleast_1d(as_numbers(given, "cutpoints")).astype(float)
    sound = cuts.ndim == 1 and 0 < len(cuts) < MOST_CLASSES and cuts[0] == 0
    if not (sound and np.all(np.diff(cuts) > 0) and cuts[-1] < _LARGEST_CUTPOINT):
        raise InputError(
            f"cutpoints={given!r}: give 1 to {MOST_CLASSES - 1} numbers that increase from 0, "
            f"below {_LARGEST_CUTPOINT}."
        )
    return cuts


def _waves(s: np.ndarray, cycles: tuple[int, int]) -> np.ndarray:
    return np.sqrt(2) * np.array([f(2 * np.pi * k * s) for k in cycles for f in (np.sin, np.cos)])


def _draw(
    family: str,
    grid: np.ndarray,
    mean: np.ndarray,
    components: list[tuple[np.ndarray, np.ndarray]],
    shape: tuple[int, int],
    dispersion: Any,
    rng: np.random.Generator,
) -> Simulation:
    """Draw subjects x visits curves from each level's (functions, eigenvalues)."""
    subjects, visits = (np.arange(1, count + 1) for count in shape)
    pairs = pd.MultiIndex.from_product([subjects, visits], names=["subject", "visit"])
    units = {"subject": pd.Index(subjects, name="subject"), "visit": pairs}
    index, levels = pd.Index(grid, name="grid"), {}
    for name, (functions, eigenvalues) in zip(units, components, strict=True):
        numbers = pd.RangeIndex(1, len(eigenvalues) + 1, name="component")
        scores = rng.standard_normal((len(units[name]), len(numbers))) * np.sqrt(eigenvalues)
        levels[name] = TrueLevel(
            pd.DataFrame(functions.T, index, numbers),
            pd.Series(eigenvalues, numbers, name="eigenvalue"),
            pd.DataFrame(scores, units[name], numbers),
        )
    truth = Truth(pd.Series(mean, index, name="mean"), levels)
    chosen = get_family(family).given(dispersion)
    values = np.empty((len(pairs), len(grid)), stored_as(len(pairs) * len(grid)))
    for rows in row_slices(*values.shape):
        values[rows] = chosen.draw(
            rng, chosen.inverse_link(truth.linear_predictor(rows)), 1, dispersion
        )
    labels = (pairs.get_level_values(name) for name in units)
    return Simulation(Curves(values, *labels, grid=grid), truth)


def simulate(
    family: str,
    *,
    n_subjects: int,
    n_visits: int,
    n_points: int,
    case: int = 1,
    intercept: float = 0.0,
    seed: Any = None,
    dispersion: float = 1.0,
    cutpoints: Any = (0.0, 1.5, 3.0),
) -> Simulation:
    """Simulate the paper's curves: four components a level, with eigenvalues 1, 1/2, 1/4, 1/8.

    Parameters
    ----------
    family : {"binomial", "poisson", "negative_binomial", "gaussian", "ordinal", "quasi_poisson"}
    n_subjects, n_visits, n_points : int
        The grid has ``n_points`` even points from 0 to 1. With one visit the two levels' variation
        is still drawn, though no fit can tell them apart.
    case : {1, 2}
        The subject level has sines and cosines of one and two cycles. The visit level has those
        of three and four cycles (1), or Legendre polynomials of degree 0 to 3 (2).
    intercept : float
        The constant mean, on the link scale.
    seed : int, optional
    dispersion : float
        The negative binomial's theta, the Gaussian noise variance, or the quasi-Poisson scale.
    cutpoints : sequence of float
        Of ordinal curves, increasing from 0.

    Returns
    -------
    Simulation
        ``curves``, and ``truth`` with ``mean``, ``levels`` and ``linear_predictor()``.
    """
    _check_counts(n_subjects=n_subjects, n_visits=n_visits, n_points=n_points)
    one_of(case, "case", (1, 2))
    # Beyond this a count's mean is too large to draw.
    largest = _LARGEST_LOG_MEAN if get_family(family).has_log_link else np.inf
    if not (isinstance(intercept, Real) and -np.inf < float(intercept) < largest):
        raise InputError(f"intercept={intercept!r}: give a moderate number, on the link scale.")
    if not (isinstance(dispersion, Real) and 0 < float(dispersion) < np.inf):
        raise InputError(f"dispersion={dispersion!r}: give a number above 0.")
    s, eigenvalues = np.linspace(0, 1, n_points), 0.5 ** np.arange(4)
    legendre = (np.polynomial.legendre.legvander(2 * s - 1, 3) * np.sqrt([1, 3, 5, 7])).T
    components = [
        (_waves(s, (1, 2)), eigenvalues),
        (_waves(s, (3, 4)) if case == 1 else legendre, eigenvalues),
    ]
    mean, rng = np.full(n_points, float(intercept)), _generator(seed)
    extra = _checked_cutpoints(cutpoints) if get_family(family).has_classes else dispersion
    return _draw(family, s, mean, components, (n_subjects, n_visits), extra, rng)


def simulate_activity(*, n_subjects: int = 300, n_days: int = 7, seed: Any = None) -> Simulation:
    """Simulate minute-by-minute active/inactive days of older adults, and their survival.

    People differ in how active they are, in how early they live, and in an afternoon rest; days
    differ in level and in their mornings and evenings. Activity falls with age, and protects.

    Parameters
    ----------
    n_subjects, n_days : int
    seed : int, optional

    Returns
    -------
    Simulation
        Its curves have the covariates ``age``, ``gender``, ``months`` (followed) and ``died``.
    """
    _check_counts(n_subjects=n_subjects, n_days=n_days, minutes=MINUTES_A_DAY)
    rng, minutes = _generator(seed), np.arange(MINUTES_A_DAY)

    def bump(hour: float, hours: float) -> np.ndarray:
        return np.exp((np.cos((minutes / 60 - hour) * np.pi / 12) - 1) / (hours * np.pi / 12) ** 2)

    def orthonormal(*shapes: np.ndarray) -> np.ndarray:
        basis, triangle = np.linalg.qr(np.column_stack(shapes))
        return (basis * np.sign(np.diag(triangle))).T * np.sqrt(MINUTES_A_DAY)

    awake = 1 / (1 + np.exp(-(np.cos((minutes / 60 - 14.5) * np.pi / 12) + 0.4) * 6))
    subject = orthonormal(awake, bump(7, 1.5) - bump(22, 1.5), -bump(14.5, 1.5))
    visit = orthonormal(awake, bump(8, 1.5), bump(20, 2), bump(12, 1.5) - bump(16, 1.5))
    components = [(subject, np.array([0.5, 0.25, 0.1])), (visit, np.array([0.3, 0.18, 0.1, 0.05]))]
    mean = -4 + 3.2 * awake + 0.5 * bump(10.5, 2)
    days = _draw("binomial", minutes, mean, components, (n_subjects, n_days), 1.0, rng)

    activity = days.truth.levels["subject"].scores[1].to_numpy()
    age = np.clip(np.round(67 - 4 * activity + rng.normal(0, 8, n_subjects)), 50, 85)
    male = rng.random(n_subjects) < 0.5
    death = rng.exponential(450 / np.exp(0.08 * (age - 67) + 0.3 * male - 0.7 * activity))
    end = rng.uniform(100, 140, n_subjects)
    people = pd.DataFrame(
        {
            "age": age,
            "gender": np.where(male, "Male", "Female"),
            "months": np.ceil(np.minimum(death, end)),
            "died": (death < end).astype(int),
        },
        days.truth.levels["subject"].scores.index,
    )
    return Simulation(days.curves.join(people), days.truth)
