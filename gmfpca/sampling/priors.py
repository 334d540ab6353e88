"""Priors on the eigenvalues."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gmfpca.errors import InputError

DEFAULT_SCALES = {"inverse_gamma": 1.0, "half_cauchy": 10.0, "uniform": 20.0}
_METROPOLIS_STEPS = 8  # most proposals are accepted, so this all but forgets the start


@dataclass(frozen=True, init=False)
class Prior:
    """The prior of every eigenvalue: on the variance itself, not on its square root.

    Parameters
    ----------
    kind : {"inverse_gamma", "half_cauchy", "uniform"}
    scale : float, optional
        The inverse gamma's scale (default 1), the half-Cauchy's (10), or the uniform's upper
        bound (20).
    shape : float, optional
        The inverse gamma's shape (default 1).
    """

    kind: str
    scale: float
    shape: float | None

    def __init__(
        self, kind: str = "inverse_gamma", scale: float | None = None, shape: float | None = None
    ) -> None:
        if not isinstance(kind, str) or kind not in DEFAULT_SCALES:
            raise InputError(
                f"prior={kind!r} is unknown; choose {', '.join(map(repr, DEFAULT_SCALES))}, or a "
                "gmfpca.Prior for other parameters."
            )
        if shape is not None and kind != "inverse_gamma":
            raise InputError(f"The {kind} prior has a scale but no shape; leave shape out.")
        for name, value in (("scale", scale), ("shape", shape)):
            positive = isinstance(value, Real) and 0 < float(value) < np.inf
            if value is not None and (isinstance(value, bool) or not positive):
                raise InputError(f"The prior's {name}={value!r} must be a positive number.")
        shape = float(shape or 1) if kind == "inverse_gamma" else None
        vars(self).update(kind=kind, scale=float(scale or DEFAULT_SCALES[kind]), shape=shape)

    def __str__(self) -> str:
        first = {"inverse_gamma": self.shape}.get(self.kind, 0)
        return f"{self.kind}({first:g}, {self.scale:g})"


def as_prior(prior: Any, variance: float = 1.0) -> Prior:
    """Read the argument; the default is flat well below ``variance``, and falls slowly above."""
    if prior is None:
        return Prior("half_cauchy", variance)
    return prior if isinstance(prior, Prior) else Prior(prior)


def log_density_of_log(prior: Prior, eigenvalues: np.ndarray) -> np.ndarray:
    """Return the log prior density of each log eigenvalue, up to a constant."""
    if prior.shape is not None:
        return -prior.shape * np.log(eigenvalues) - prior.scale / eigenvalues
    if prior.kind == "half_cauchy":
        return np.log(eigenvalues) - np.log1p((eigenvalues / prior.scale) ** 2)
    return np.where(eigenvalues < prior.scale, np.log(eigenvalues), -np.inf)


def pseudo_data(prior: Prior, eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of squares and the count of scores that would pull as the prior does here."""
    if prior.shape is not None:
        two = np.full_like(eigenvalues, 2)
        return two * prior.scale, two * prior.shape
    heavy = eigenvalues**2 / (eigenvalues**2 + prior.scale**2)
    return 2 * eigenvalues, 4 * heavy * (prior.kind == "half_cauchy")


def inside_support(prior: Prior, eigenvalues: np.ndarray) -> np.ndarray:
    """Move eigenvalues below a uniform prior's bound."""
    return np.minimum(eigenvalues, 0.98 * prior.scale) if prior.kind == "uniform" else eigenvalues


def draw_given_scores(
    prior: Prior,
    current: np.ndarray,
    squares: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the eigenvalues given their scores' sums of squares.

    The inverse gamma is conjugate, and the uniform truncates the same form. The half-Cauchy takes
    Metropolis steps from ``current``, proposed from the likelihood.
    """
    if prior.shape is not None:
        return (prior.scale + squares / 2) / rng.gamma(prior.shape + counts / 2, size=squares.shape)
    if prior.kind == "uniform":
        from scipy import special

        shape = np.maximum(counts / 2 - 1, 1e-9)  # two scores: the limit of a vanishing shape
        mass = special.gammaincc(shape, squares / 2 / prior.scale)
        gamma = special.gammainccinv(shape, mass * rng.random(squares.shape))
        # Scores far too large for the bound leave no mass to invert: the draw is at the bound.
        return np.where(mass > 1e-300, squares / 2 / gamma, prior.scale) * (1 - 1e-12)
    for _ in range(_METROPOLIS_STEPS):
        proposal = squares / 2 / rng.gamma(counts / 2, size=squares.shape)
        ratio = log_density_of_log(prior, proposal) - log_density_of_log(prior, current)
        current = np.where(np.log(rng.random(squares.shape)) < ratio, proposal, current)
    return current
