"""A round of variational EM for all the functions at once.

It improves the scores' posteriors, takes a penalised Newton step in every spline coefficient, then
expands the parameters and rotates to eigenfunctions.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.acceleration import Anderson
from gmfpca.numerics.observations import Observations
from gmfpca.scores.calibration import next_inflation
from gmfpca.scores.expansion import eigenfunctions, expand
from gmfpca.scores.functions import Slopes, function_step, second_moments, slopes_of
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import ROUGH_GAIN, BlockSolver, Posterior
from gmfpca.scores.problem import Problem
from gmfpca.scores.residuals import Residuals, residuals_of
from gmfpca.scores.support import Candidate, evidence_of

_LONGEST_STEP = 1.5  # on the link scale, where Newton's step can be trusted
_NEAR = 0.1  # the change on the link scale below which rounds are regular enough to leap
_LONGEST_LEAP = 0.2


class Sums(NamedTuple):
    """What a round needs of the posteriors; w is a curve's design row followed by its scores."""

    slopes: Slopes
    by_curve: np.ndarray  # the sum of w w'
    by_subject: np.ndarray  # the same with each subject counted once
    varies: np.ndarray  # terms: positive for those that vary within a subject
    dispersion: np.ndarray | None
    residuals: Residuals | None
    evidence: np.ndarray  # components


def _carried(block: Observations, state: Posterior, to_scores: np.ndarray) -> Posterior:
    return replace(state, mean=np.hstack([block.design, state.mean]) @ to_scores.T)


def _handed_over(block: Observations, state: Posterior, to_scores: np.ndarray) -> tuple[Any, None]:
    return _carried(block, state, to_scores), None


def _round(
    block: Observations,
    state: Posterior | None,
    model: GlobalModel,
    to_scores: np.ndarray,
    measure: bool,
) -> tuple[Posterior, Sums]:
    solver, groups = BlockSolver(block, model), block.groups
    now = solver.resume(state and _carried(block, state, to_scores), ROUGH_GAIN, glide=True)[0]
    return now.onward(), Sums(
        slopes_of(now, block.design),
        second_moments(now, block.design, groups.row_weights),
        second_moments(now, block.design, (groups.weights / groups.sizes)[groups.codes]),
        np.abs(block.design - block.design[groups.starts[groups.codes]]).sum(axis=0),
        solver.dispersion_derivatives(now),
        residuals_of(now) if measure else None,
        evidence_of(now),
    )


class FunctionRounds:
    """The rounds' changing state."""

    def __init__(self, problem: Problem, model: GlobalModel, states: list[Any] | None) -> None:
        self.problem, self.model, self._states = problem, model, states
        self.change = np.inf  # of the last round, on the link scale
        self.gain = np.inf  # the log likelihood that it promised, a degree of freedom
        self.freedom = np.zeros(len(model.variances))  # of each component
        self._to_scores = self._unchanged()  # takes a design row and the states' scores to ours
        self._smoothing: np.ndarray | None = None
        self._inflating = False  # whether the last round changed the inflation
        self._restart()

    def _unchanged(self) -> np.ndarray:
        return np.eye(len(self.model.fixed) + len(self.model.variances))[len(self.model.fixed) :]

    def _restart(self) -> None:
        self._anderson, self._point = Anderson(), self._scaled(self.model)

    def states(self) -> list[Any]:
        """Return the blocks' posteriors, with scores on the present functions."""
        workers, blocks = self.problem.workers, self.problem.blocks
        return workers.advance(_handed_over, blocks, self._states, self._to_scores)[0]

    def expect(self, revising: bool) -> Sums:
        """Improve the posteriors, and return their sums.

        Those hold the residuals for a revision, and while the inflation may still be moving.
        """
        measure = revising or (self.problem.calibrate and (self._inflating or self.change > _NEAR))
        self._states, sums = self.problem.workers.advance(
            _round, self.problem.blocks, self._states, self.model, self._to_scores, measure
        )
        self._to_scores = self._unchanged()
        return sums

    def maximise(self, sums: Sums) -> None:
        """Update every function, the dispersion and the inflation."""
        problem, before = self.problem, self.model
        current = np.vstack([before.fixed, before.loadings])
        n_terms = len(before.fixed)
        step, hessian = function_step(problem, before, sums.slopes, self._smoothing)
        by_curve = sums.by_curve / problem.n_curves
        move = step.coefficients - current
        variance = np.sum(move * (by_curve @ move), axis=0)
        updated = current + move / max(np.sqrt(variance.max()) / _LONGEST_STEP, 1)
        model = replace(before, fixed=updated[:n_terms], loadings=updated[n_terms:])
        if estimator := model.family.dispersion:
            dispersion = estimator.update(model.dispersion, sums.dispersion)[0]
            model = replace(model, dispersion=dispersion)
        if problem.calibrate and sums.residuals is not None:
            inflation = next_inflation(before, sums.residuals, problem)
            model = replace(model, inflation=inflation)
        by_subject = sums.by_subject / problem.n_subjects
        self.model, self._to_scores = expand(
            model, by_curve, by_subject, sums.varies == 0, problem.smoother
        )
        self._smoothing, self.freedom = step.next_smoothing, step.freedom[n_terms:]
        self.gain = float(move.ravel() @ hessian @ move.ravel()) / 2 / step.freedom.sum()
        self._inflating = model.inflation != before.inflation
        self._leap(regular=not self._inflating)

    def _scaled(self, model: GlobalModel) -> np.ndarray:
        """Return the functions as multiples of standard scores, in orthonormal coordinates."""
        functions = np.vstack([model.fixed, model.loadings * np.sqrt(model.variances)[:, None]])
        return functions @ self.problem.smoother.metric

    def _leap(self, regular: bool) -> None:
        """Measure the round's change, and extrapolate it by Anderson's method."""
        model, n_terms, image = self.model, len(self.model.fixed), self._scaled(self.model)
        # Standard scores can be turned at will, so they are turned to match the last round's.
        turn = np.eye(len(image))
        for own in (n_terms + own for own in model.levels):
            left, _, right = np.linalg.svd(self._point[own] @ image[own].T)
            turn[np.ix_(own, own)] = left @ right
        image = turn @ image
        change, self._point = (image - self._point).ravel(), image
        self.change = float(np.linalg.norm(change))
        if not regular or self.change > _NEAR:
            self._anderson = Anderson()
            return
        leap = self._anderson.leap(image.ravel(), change, np.ones(1)).reshape(image.shape)
        self._point = image + leap / max(float(np.linalg.norm(leap)) / _LONGEST_LEAP, 1)
        functions = turn.T @ self._point @ np.linalg.inv(self.problem.smoother.metric)
        loadings, variances = functions[n_terms:], model.variances.copy()
        for own in (own for own in model.levels if len(own)):
            to_standard = self._to_scores[own] / np.sqrt(model.variances[own])[:, None]
            loadings[own], variances[own], rotation = eigenfunctions(
                loadings[own], np.eye(len(own)), self.problem.smoother
            )
            self._to_scores[own] = rotation @ to_standard
        self.model = replace(
            model, fixed=functions[:n_terms], loadings=loadings, variances=variances
        )

    def revise(self, kept: np.ndarray, added: list[list[Candidate]]) -> None:
        """Keep the flagged components, and add some to each level."""
        model, new = self.model, [*added[0], *added[1]]
        upper = np.arange(len(kept)) < model.n_top
        at = np.repeat([np.sum(kept & upper), kept.sum()], [len(added[0]), len(added[1])])

        def edited(rows: np.ndarray, extra: Any) -> np.ndarray:
            return np.insert(rows[kept], at, extra, axis=0) if new else rows[kept]

        self.model = replace(
            model,
            loadings=edited(model.loadings, [each.loading for each in new]),
            variances=edited(model.variances, [each.variance for each in new]),
            n_top=int(np.sum(kept & upper)) + len(added[0]),
        )
        self._to_scores, self._smoothing = edited(self._to_scores, 0), None
        self._restart()
