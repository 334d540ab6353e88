"""Simulated studies with a known truth, in two sets of shapes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special, stats

import gmfpca


def bump(s: np.ndarray, centre: float, sd: float = 0.15) -> np.ndarray:
    """Return a Gaussian bump of height one."""
    return np.exp(-(((s - centre) / sd) ** 2) / 2)


# Each gives the mean less its level, and the subject and visit functions before orthonormalising.
SHAPES: dict[str, Callable[[np.ndarray], tuple]] = {
    "standard": lambda s: (
        0.8 * np.sin(2 * np.pi * s) * (1 - s / 2),
        [1 + s / 2, np.cos(np.pi * s), bump(s, 0.45)],
        [bump(s, 0.25) - 0.7 * bump(s, 0.75), np.sin(3 * np.pi * s)],
    ),
    "other": lambda s: (
        0.6 * np.tanh(10 * (s - 0.3)) + 0.7 * bump(s, 0.7, 0.06) - 0.4,
        [np.exp(-2 * s), np.tanh(8 * (s - 0.5)), bump(s, 0.8, 0.1)],
        [0.3 + s**2, np.sin(4 * np.pi * s**2)],
    ),
}


class Study(NamedTuple):
    """Curves and what generated them; functions have a row each."""

    curves: Any
    terms: dict[str, np.ndarray]  # "Intercept" and each covariate's effect
    functions: dict[str, np.ndarray]  # by level
    eigenvalues: dict[str, np.ndarray]
    scores: dict[str, np.ndarray]  # subjects or curves x components
    linear_predictor: np.ndarray

    @property
    def formula(self) -> str:
        """The covariates, added up."""
        return " + ".join(list(self.terms)[1:])


def by_subject(rng: np.random.Generator, subject: np.ndarray) -> np.ndarray:
    """Draw a normal covariate that is constant within subjects."""
    return rng.normal(size=subject.max() + 1)[subject]


def by_visit(rng: np.random.Generator, subject: np.ndarray) -> np.ndarray:
    """Draw a normal covariate that varies between visits."""
    return rng.normal(size=len(subject))


def marking(count: int) -> Callable[..., np.ndarray]:
    """Return a covariate that marks a few subjects."""
    return lambda _, subject: (subject < count).astype(float)


def no_effect(s: np.ndarray) -> np.ndarray:
    """Return a null covariate's effect."""
    return 0 * s


def _bouts(rng: np.random.Generator, shape: tuple[int, int], minutes: float) -> np.ndarray:
    """Return standard normal series: white noise, and autoregressions of 0.6 and 0.93 a minute."""
    total = np.zeros(shape)
    for memory in np.array([0, 0.6, 0.93]) ** minutes:
        shocks = rng.normal(size=shape)
        shocks[:, 1:] *= np.sqrt(1 - memory**2)
        total += signal.lfilter([1], [1, -memory], shocks)
    return total / np.sqrt(3)


@dataclass(frozen=True)
class Design:
    """A study to draw. The defaults are the standard setting of docs/coverage.md."""

    family: str = "gaussian"
    n_subjects: int = 100
    n_visits: int = 4
    n_points: int = 60
    level: float = -0.5  # of the mean
    shapes: str = "standard"
    subject_variances: tuple[float, ...] = (1, 0.5, 0.25)
    visit_variances: tuple[float, ...] = (0.6, 0.3)
    # name: (draws it from a generator and the curves' subjects, its effect over the grid)
    covariates: dict[str, tuple[Callable, Callable]] = field(default_factory=dict)
    single_visit: float = 0.0  # the share of subjects who come once
    gap: float = 0.0  # the share of each curve that is missing, in one block
    bouts: float = 0.0  # minutes between points, if cells come in bouts
    dispersion: float = 2.0  # the negative binomial's theta
    grid: tuple[float, ...] | None = None  # by default even, on [0, 1]

    def draw(self, rng: np.random.Generator) -> Study:
        """Simulate one study."""
        s = np.linspace(0, 1, self.n_points) if self.grid is None else np.array(self.grid)
        once = np.arange(self.n_subjects) < self.single_visit * self.n_subjects
        subject = np.repeat(np.arange(self.n_subjects), np.where(once, 1, self.n_visits))
        mean, *shapes = SHAPES[self.shapes](s)
        root = np.sqrt(np.gradient(s) / np.gradient(s).sum())
        functions, scores = {}, {}
        eigenvalues = {
            "subject": np.array(self.subject_variances, float),
            "visit": np.array(self.visit_variances, float),
        }
        counts = self.n_subjects, len(subject)
        for (name, variances), raw, count in zip(eigenvalues.items(), shapes, counts, strict=True):
            functions[name] = np.linalg.qr((raw * root).T)[0].T[: len(variances)] / root
            scores[name] = rng.normal(size=(count, len(variances))) * np.sqrt(variances)
        table = {name: draw(rng, subject) for name, (draw, _) in self.covariates.items()}
        effects = {name: effect(s) for name, (_, effect) in self.covariates.items()}
        eta = self.level + mean + scores["subject"][subject] @ functions["subject"]
        eta += scores["visit"] @ functions["visit"]
        eta += sum(np.outer(table[name], effects[name]) for name in table)
        values = self._observe(rng, eta)
        width = round(self.gap * len(s))
        after = np.arange(len(s)) - rng.integers(len(s) - width + 1, size=(len(subject), 1))
        values[(after >= 0) & (after < width)] = np.nan
        curves = gmfpca.Curves(values, subject, grid=s, covariates=table or None)
        terms = {"Intercept": self.level + mean} | effects
        return Study(curves, terms, functions, eigenvalues, scores, eta)

    def _observe(self, rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
        """Draw each cell from its own distribution, through a normal that may run in bouts."""
        z = _bouts(rng, eta.shape, self.bouts) if self.bouts else rng.normal(size=eta.shape)
        uniform, theta = special.ndtr(z), self.dispersion
        return {
            "gaussian": lambda: eta + z,
            "binomial": lambda: (uniform < special.expit(eta)).astype(float),
            "poisson": lambda: (
                stats.poisson.ppf(uniform, np.exp(eta)) if self.bouts else rng.poisson(np.exp(eta))
            ),
            "negative_binomial": lambda: rng.poisson(rng.gamma(theta, np.exp(eta) / theta)),
        }[self.family]().astype(float)
