"""The moments of curves with missing cells: EM, accelerated by Anderson's method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gmfpca.decomposition.effects import Effects
from gmfpca.decomposition.face import light_face
from gmfpca.decomposition.multilevel import Covariances, decompose
from gmfpca.decomposition.projected import Completed, GaussianModel, complete
from gmfpca.decomposition.streaming import Projections
from gmfpca.numerics.acceleration import Anderson
from gmfpca.numerics.components import Components
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.workers import Workers

UNSETTLED = (
    "The covariances still changed after {} rounds of imputing missing cells; they are uncertain "
    "where few curves are observed."
)
# Of a cell's variance, and of a curve's: these keep the equations solvable for noiseless curves.
_LEAST_NOISE, _LEAST_CROSSED_NOISE = 1e-8, 1e-6
_NOISE_SLACK = 10  # how much less closely than the covariances the noise has to settle
# Dropout can hide some of the variance, but hardly half. With few cells, the bound is wider.
_MOST_GROWTH, _STANDARD_ERRORS = 2.0, 3.0
_GRACE = 3  # rounds in which a rough start may still show
_INFLATIONS = 8.0 ** np.arange(7)  # tried in turn; under the last, gaps follow the prior alone


class Effort(NamedTuple):
    """How closely missing cells are imputed."""

    label: str = "Missing cells"
    explained: float = 0.999  # of each level's variance, used to predict them
    tolerance: float = 5e-4  # relative change in a round: far below the sampling error
    rounds: int = 100  # curves that miss half their cells settle in about twenty


class Guess(NamedTuple):
    """What one round hands to the next, in the smoother's coordinates."""

    raw: np.ndarray  # the covariances' blocks
    effects: np.ndarray  # terms x coordinates, less the pilot mean
    rough: float  # a curve's mean square outside the splines

    def flat(self) -> np.ndarray:
        """Return the numbers in a row."""
        return np.concatenate(self, axis=None)

    def moved_to(self, flat: np.ndarray) -> "Guess":
        """Undo `flat`."""
        raw, effects = np.split(flat[:-1], [self.raw.size])
        return Guess(raw.reshape(self.raw.shape), effects.reshape(self.effects.shape), flat[-1])

    def units(self) -> np.ndarray:
        """Return the scale on which each number's change is judged."""
        variance = max(float(np.linalg.norm(self.raw)), 1e-300)
        scales = [variance, np.sqrt(variance), _NOISE_SLACK * (self.rough + 1e-6 * variance)]
        return np.repeat(scales, [self.raw.size, self.effects.size, 1])


class Estimates(NamedTuple):
    """The result of a round."""

    guess: Guess
    effects: Effects
    residuals: np.ndarray  # curves x coordinates: the completed curves less their fixed effects
    model: GaussianModel | None  # the one that imputed
    completed: Completed | None  # of all incomplete curves


@dataclass(frozen=True)
class Imputer:
    """Estimates fixed effects and covariances from projections, round after round."""

    projections: Projections
    groups: Groups  # the clusters
    design: np.ndarray  # curves x fixed terms, of which centred curves have none
    smoothing_group: np.ndarray  # terms
    pilot: np.ndarray  # terms x coordinates: what was subtracted from the curves
    rough: tuple[float, np.ndarray]  # as from `Projections.rough`
    floor: float  # as in `Covariances`
    workers: Workers

    @cached_property
    def blocks(self) -> list[Any]:
        """The curves, held by the workers, each block with its number of curves and of gaps."""
        blocks = self.projections.blocks(self.groups, self.design)
        held = self.workers.hold(blocks)
        return [(h, len(b.design), len(b.gaps)) for h, b in zip(held, blocks, strict=True)]

    @cached_property
    def unscaled(self) -> np.ndarray:
        """The inverse of X'WX."""
        return np.linalg.inv(self.groups.weighed(self.design).T @ self.design)

    def covariances(self, guess: Guess) -> Covariances:
        """Return a guess's covariances."""
        own, outside = self.projections, guess.rough * self.rough[1]
        return Covariances(own.equations, own.smoother, guess.raw, outside, self.floor)

    def model(self, guess: Guess, kept: Sequence[Components]) -> GaussianModel:
        """Return the mixed model with these components."""
        own, covariances = self.projections, self.covariances(guess)
        smoother, n_points = own.smoother, len(own.smoother.design)
        scaled = [level.functions * np.sqrt(level.eigenvalues)[:, None] for level in kept]
        variance = np.trace(covariances.total) + covariances.total_outside
        return GaussianModel(
            own.banded,
            own.banded.gram(np.ones((1, n_points)))[0],
            guess.effects @ smoother.to_coefficients.T,
            smoother.coefficients(np.vstack([level.reshape(-1, n_points) for level in scaled])),
            list(map(len, kept)),
            max(covariances.noise(kept), _LEAST_NOISE * variance / n_points, 1e-150),
        )

    def _predictor(self, guess: Guess, explained: float, inflation: float) -> GaussianModel:
        covariances = self.covariances(guess)
        leading = [level.leading(None, explained) for level in decompose(covariances, light_face)]
        model, crossed = self.model(guess, leading), not covariances.equations.design.is_nested
        noise = max(model.noise, crossed * _LEAST_CROSSED_NOISE * np.trace(covariances.total))
        return replace(model, noise=noise * inflation, inflation=inflation)

    def update(self, model: GaussianModel | None) -> Estimates:
        """Complete the curves under a model, or else by their first guesses, and estimate."""
        own, equations = self.projections, self.projections.equations
        change, completed = own.smoother.to_coefficients, None
        if model is None:
            coordinates, rough, added = (own.observed + own.guessed) @ change, self.rough[0], 0.0
        else:
            with_gaps = [held for held, _, n_gaps in self.blocks if n_gaps]
            *by_curve, sums = zip(
                *self.workers.map(complete, with_gaps, model, change), strict=True
            )
            predicted, filled, errors = map(np.concatenate, by_curve)
            added, incomplete = np.sum(sums, axis=0), np.flatnonzero(own.n_missing)
            completed, coordinates = (
                Completed(predicted, filled, errors, added),
                own.observed @ change,
            )
            coordinates[incomplete] += filled @ change
            rough = own.by_point[2].sum() - equations.shares @ np.sum(coordinates**2, axis=1)
            rough += equations.shares[incomplete] @ (np.sum(filled * predicted, axis=1) + errors)
        rough = max(rough, 0.0)
        raw = self.unscaled @ (self.groups.weighed(self.design).T @ coordinates) + self.pilot
        noise = rough * max(equations.averaging @ self.rough[1], 0) * np.diag(self.unscaled)
        effects = Effects.of(raw, noise, self.smoothing_group, own.smoother)
        coordinates -= self.design @ (effects.coordinates - self.pilot)
        blocks = equations.solve(equations.sums.of(coordinates) + added)
        guess = Guess(blocks, effects.coordinates - self.pilot, rough)
        return Estimates(guess, effects, coordinates, model, completed)

    @cached_property
    def _ceiling(self) -> np.ndarray:
        """The largest variance at each point that the cells observed near it allow."""
        design, (squares, counts, _) = self.projections.smoother.design, self.projections.by_point
        cells = counts @ design
        curves = np.maximum(cells / design.sum(axis=0), 1e-9)
        near = np.maximum(squares @ design / np.maximum(cells, 1e-9), squares.sum() / counts.sum())
        return design @ (near * (_MOST_GROWTH + _STANDARD_ERRORS * np.sqrt(2 / curves)))

    def _plausible(self, guess: Guess) -> bool:
        basis, total = self.projections.smoother.orthonormal, self.covariances(guess).total
        return bool(np.all(np.sum(basis @ total * basis, axis=1) <= self._ceiling))

    def _settle(
        self, guess: Guess, effort: Effort, inflation: float
    ) -> tuple[Estimates, int, bool]:
        anderson = Anderson()
        for count in self.workers.progress.track(range(1, effort.rounds + 1), effort.label):
            estimates = self.update(self._predictor(guess, effort.explained, inflation))
            image, units = estimates.guess.flat(), estimates.guess.units()
            change = image - guess.flat()
            if np.linalg.norm(change / units) <= effort.tolerance:
                return estimates, count, True
            if count > _GRACE and not self._plausible(estimates.guess):
                break
            ahead = image + anderson.leap(image, change, units)
            ahead[-1] = np.clip(ahead[-1], image[-1] / 10, image[-1] * 2)
            guess = guess.moved_to(ahead)
        return estimates, count, False

    def run(self, effort: Effort, growth: float = 1.0) -> tuple[Estimates, int, bool]:
        """Return the estimates, the rounds of EM and whether they settled.

        EM starts from ``growth`` times the covariances of the first guesses. Curves whose noise is
        smooth look noiseless, so the model extrapolates their last slopes far into a gap, learns a
        large variance from that, and extrapolates further. Once the variance outgrows that of the
        observed cells, EM starts again and trusts them less.
        """
        first = self.update(None)
        if not self.projections.n_missing.any() or not first.guess.raw.any():
            return first, 0, True
        start = first.guess._replace(raw=first.guess.raw * growth)
        for inflation in _INFLATIONS:
            estimates, count, settled = self._settle(start, effort, inflation)
            if self._plausible(estimates.guess):
                return estimates, count, settled
        return estimates, count, False
