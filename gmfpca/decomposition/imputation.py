"""Covariances of curves with missing cells: EM, accelerated by Anderson's method."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.decomposition.face import light_face, noise_variance
from gmfpca.decomposition.multilevel import Basis, Moments, covariances, decompose
from gmfpca.decomposition.projected import Completed, GaussianModel
from gmfpca.numerics.acceleration import Anderson
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import add_up

MAX_ROUNDS = 100  # curves that miss half their cells settle in about twenty
TOLERANCE = 5e-4  # relative change of the covariances in a round: far below their sampling error
IMPUTED_SHARE = 0.999  # of each level's variance, used to predict missing cells
UNSETTLED = (
    "The covariances still changed after {} rounds of imputing missing cells; they are uncertain "
    "where few curves are observed."
)
_LEAST_NOISE = 1e-8  # of the total variance: keeps the equations solvable for noiseless curves
_NOISE_SLACK = 10  # how much less closely than the covariances the noise has to settle
# Dropout can hide some of the variance, but hardly half. With few cells, the bound is wider.
_MOST_GROWTH, _STANDARD_ERRORS = 2.0, 3.0
_GRACE = 3  # rounds in which a rough start may still show
_INFLATIONS = 8.0 ** np.arange(7)  # tried in turn; under the last, gaps follow the prior alone


class Estimates(NamedTuple):
    """What one round hands to the next."""

    moments: Moments
    effects: np.ndarray  # terms x coordinates

    def flat(self) -> np.ndarray:
        """Return the numbers that change, the trace outside the splines last."""
        total, within, outside = self.moments[:3]
        return np.concatenate([total, within, self.effects, outside], axis=None)

    def moved_to(self, flat: np.ndarray) -> "Estimates":
        """Undo `flat`."""
        old = self.moments
        size, growth = len(old.total), flat[-1] / old.total_outside if old.total_outside else 0.0
        total, within, effects = np.split(flat[:-1].reshape(-1, size), [size, 2 * size])
        return Estimates(
            Moments(total, within, flat[-1], old.within_outside * growth, old.n_subjects), effects
        )

    def units(self) -> np.ndarray:
        """Return the scale on which each number's change is judged."""
        total, within, outside = self.moments[:3]
        variance = max(np.hypot(np.linalg.norm(total), np.linalg.norm(within)), 1e-300)
        scales = [variance, np.sqrt(variance), _NOISE_SLACK * (outside + 1e-6 * variance)]
        return np.repeat(scales, [2 * total.size, self.effects.size, 1])


class Expected(NamedTuple):
    """All curves with their missing cells filled in, in the smoother's coordinates."""

    coordinates: np.ndarray  # curves x size
    outside: float  # the total covariance's trace outside the splines
    uncertainty: np.ndarray  # what the missing cells add to the total and within covariances

    @classmethod
    def of(cls, parts: list[Completed], weights: np.ndarray, smoother: Smoother) -> "Expected":
        """Join the blocks; ``weights`` are each curve's in the total covariance."""
        change = smoother.to_coefficients
        coordinates = np.vstack([part.projection for part in parts]) @ change
        squares, *extra = add_up(tuple(part[1:]) for part in parts)
        uncertainty = change.T @ np.array(extra) @ change
        inside = weights @ np.einsum("cs,cs->c", coordinates, coordinates)
        return cls(coordinates, max(squares - inside - np.trace(uncertainty[0]), 0.0), uncertainty)

    def moments(self, groups: Groups, weights: np.ndarray, within_share: float) -> Moments:
        """Return the moments, once the coordinates are centred."""
        total, within = self.uncertainty + covariances(self.coordinates, groups, weights)
        return Moments(total, within, self.outside, self.outside * within_share, len(groups))


@dataclass(frozen=True)
class Imputer:
    """Turns estimates into the mixed model that predicts missing cells, round after round."""

    smoother: Smoother
    banded: Banded
    explained: float = IMPUTED_SHARE
    floor: float = 0.0  # as in `decompose`

    def model(self, estimates: Estimates, basis: Basis) -> GaussianModel:
        """Return the mixed model with these components."""
        smoother, (total, _, outside) = self.smoother, estimates.moments[:3]
        n_points = len(smoother.design)
        noise = noise_variance(total, outside, smoother.orthonormal, basis.functions)
        return GaussianModel(
            self.banded,
            self.banded.gram(np.ones((1, n_points))),
            estimates.effects @ smoother.to_coefficients.T,
            smoother.coefficients(basis.functions),
            basis.eigenvalues,
            len(basis.subject),
            max(noise, _LEAST_NOISE * (np.trace(total) + outside) / n_points, 1e-150),
        )

    def _predictor(self, estimates: Estimates, inflation: float) -> GaussianModel:
        every = decompose(estimates.moments, self.smoother, self.floor, light_face)
        leading = (level.leading(None, self.explained) for level in (every.subject, every.visit))
        model = self.model(estimates, Basis(*leading))
        return replace(model, noise=model.noise * inflation, inflation=inflation)

    def _ceiling(self, squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the largest variance at each point that the cells observed near it allow."""
        design = self.smoother.design
        cells = counts @ design
        curves = np.maximum(cells / design.sum(axis=0), 1e-9)
        near = np.maximum(squares @ design / np.maximum(cells, 1e-9), squares.sum() / counts.sum())
        return design @ (near * (_MOST_GROWTH + _STANDARD_ERRORS * np.sqrt(2 / curves)))

    def run(
        self,
        start: Estimates,
        update: Callable[[GaussianModel], Estimates],
        observed: tuple[np.ndarray, np.ndarray],
        rounds: Callable[[], Iterable[int]],
        tolerance: float = TOLERANCE,
    ) -> tuple[Estimates, int, bool]:
        """Run EM; ``observed`` holds each point's centred sum of squares and number of cells.

        Curves whose noise is smooth look noiseless, so the model extrapolates their last slopes
        far into a gap, learns a large variance from that, and extrapolates further. Once the
        variance outgrows that of the observed cells, EM starts again and trusts them less.
        """
        ceiling, basis = self._ceiling(*observed), self.smoother.orthonormal

        def plausible(estimates: Estimates) -> bool:
            return bool(np.all(np.sum(basis @ estimates.moments.total * basis, axis=1) <= ceiling))

        for inflation in _INFLATIONS:

            def step(guess: Estimates, inflation: float = inflation) -> Estimates:
                return update(self._predictor(guess, inflation))

            estimates, count, settled = settle(start, step, rounds(), tolerance, go_on=plausible)
            if plausible(estimates):
                return estimates, count, settled
        return estimates, count, False


def settle(
    start: Any,
    update: Callable[[Any], Any],
    rounds: Iterable[int],
    tolerance: float = TOLERANCE,
    accelerate: bool = True,
    go_on: Callable[[Any], bool] = lambda _: True,
) -> tuple[Any, int, bool]:
    """Repeat a round of EM; return its last estimates, the rounds, and whether they settled.

    The estimates have the methods of `Estimates`; only acceleration needs ``moved_to``.
    """
    guess, estimates, count, anderson = start, start, 0, Anderson()
    for count in rounds:
        estimates = update(guess)
        image, units = estimates.flat(), estimates.units()
        change, guess = image - guess.flat(), estimates
        if np.linalg.norm(change / units) <= tolerance:
            return estimates, count, True
        if count > _GRACE and not go_on(estimates):
            break
        if accelerate:
            ahead = image + anderson.leap(image, change, units)
            ahead[-1] = np.clip(ahead[-1], image[-1] / 10, image[-1] * 2)
            guess = estimates.moved_to(ahead)
    return estimates, count, False


def column_sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum and the number of each point's observed values."""
    observed = ~np.isnan(values)
    return np.sum(values, axis=0, where=observed, dtype=float), observed.sum(axis=0)


def pilot_mean(sums: np.ndarray, counts: np.ndarray, smoother: Smoother) -> np.ndarray:
    """Return the coordinates of the smoothed means, interpolated where nobody was observed."""
    seen = np.flatnonzero(counts)
    return smoother.smooth(np.interp(np.arange(len(sums)), seen, sums[seen] / counts[seen]))
