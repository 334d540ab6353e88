"""Refinement of the mean, fixed effects and eigenfunctions on the unbinned likelihood.

Every few rounds the components are revised: those without evidence go, and those that the
residuals point to come. Uncalibrated bouts let the likelihood rise for ever by inflating a stretch
where an outcome never occurs, so the rounds stop when they begin to.
"""

from typing import Any, NamedTuple

import numpy as np

from gmfpca.scores.function_rounds import FunctionRounds, Sums
from gmfpca.scores.holdout import subject_losses
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.problem import NEAR_CERTAIN, Problem
from gmfpca.scores.support import Candidate, candidates, needed_gain

CONVERGED = "it converged"
RUNAWAY = "it began to inflate a stretch where one outcome is almost certain"
_MAX_ROUNDS = 200  # the worst starts need about 70
_TOLERANCE = 2e-3  # change a round, on the link scale
_SMALL_GAIN = 0.1  # and at most half a standard error, which with huge counts is far less
_SETTLED_GAIN = 1e-3  # a step of 0.05 standard errors is immaterial too
_ROUNDS_A_REVISION = 6  # a new component needs a few to show its worth
_MOST_ADDED = 3  # to a level at once: the residuals are a linear guide only
_MOST_ADDITIONS = 10  # so that the revisions end
# Of the splines: more components for each curve would trace its bouts, and hide the inflation.
_ROOM_IN_BOUTS = 0.25
_FAR_BETTER = 2.0  # the evidence with which a newcomer displaces a component
_DEEPER = 3.0  # on the link scale: an outcome has become 20 times rarer than at the start
_STANDARD_ERRORS = 2.0  # by which a loss on hidden stretches is clearly worse
_MATERIAL_LOSS = 1.0  # of log likelihood a curve; a spurious component gains less by tracing bouts


class Refined(NamedTuple):
    """The model that refinement keeps, with the blocks' posteriors and an account of the rounds."""

    model: GlobalModel
    states: list[Any] | None
    record: dict[str, Any]


class _Reviser:
    """Decides which components stay. Once a newcomer has failed, its level gets no more."""

    def __init__(self, problem: Problem, open_levels: list[bool]) -> None:
        self._problem, self._open = problem, open_levels
        self._chances, self._on_trial = [_MOST_ADDITIONS] * 2, [False, False]

    def revise(self, rounds: FunctionRounds, sums: Sums) -> bool:
        """Revise the components under which ``sums`` were found; say whether any changed."""
        problem, model = self._problem, rounds.model
        n_scores = model.unit_counts(problem.n_subjects, problem.n_curves)
        kept = sums.evidence > needed_gain(rounds.freedom, n_scores, model)
        assert sums.residuals is not None
        found = candidates(model, sums.residuals, problem)
        added: list[list[Candidate]] = []
        for k, own in enumerate(model.levels):
            if self._on_trial[k] and not kept[own].all():
                self._chances[k] = 0
            best = found[k][: _MOST_ADDED if self._chances[k] else 0]
            if self._open[k] and model.inflation > 1 and (k or not len(model.levels[1])):
                best = best[: max(int(_ROOM_IN_BOUTS * model.banded.size) - len(own), 0)]
            if not self._open[k]:  # the number is the user's, so one comes only where one goes
                kept[own], weakest = True, own[np.argsort(sums.evidence[own])]
                pairs = zip(best, sums.evidence[weakest], strict=False)
                best = [new for new, old in pairs if new.gain > _FAR_BETTER * old]
                kept[weakest[: len(best)]] = False
            self._on_trial[k] = bool(best)
            self._chances[k] -= bool(best)
            added.append(best)
        if kept.all() and not any(added):
            return False
        rounds.revise(kept, added)
        return True


def _separating(model: GlobalModel, start: GlobalModel, problem: Problem) -> bool:
    """Tell whether the fit is running away in a stretch where an outcome is already certain."""
    largest, depth = model.variances.max(initial=0), problem.depth(model)
    grown = largest > 2 * start.variances.max(initial=0) or depth > problem.depth(start) + _DEEPER
    return largest > problem.ceiling or (not problem.calibrate and depth > NEAR_CERTAIN and grown)


def _run(rounds: FunctionRounds, reviser: _Reviser) -> tuple[int, str]:
    """Return the number of rounds taken, and why they ended."""
    problem, start, since = rounds.problem, rounds.model, 0
    for count in problem.workers.progress.track(range(1, _MAX_ROUNDS + 1), "Refinement"):
        since += 1
        small = rounds.change < _TOLERANCE and rounds.gain < _SMALL_GAIN
        settled = since > 1 and (small or rounds.gain < _SETTLED_GAIN)
        revising = settled or since % _ROUNDS_A_REVISION == 0
        sums = rounds.expect(revising)
        if revising and reviser.revise(rounds, sums):
            since = 0
            continue
        if settled:
            return count, CONVERGED
        rounds.maximise(sums)
        if _separating(rounds.model, start, problem):
            return count, RUNAWAY
    return _MAX_ROUNDS, f"it reached the limit of {_MAX_ROUNDS} rounds"


def refine_functions(
    problem: Problem, start: GlobalModel, states: list[Any] | None, open_levels: list[bool]
) -> Refined:
    """Refine until nothing changes; an open level keeps the components that the data support.

    A result that ran away, or predicts hidden stretches clearly worse than the start, is not kept.
    """
    rounds = FunctionRounds(problem, start, states)
    tried, reason = _run(rounds, _Reviser(problem, open_levels))
    part = problem.part()
    (before, cells), (after, _) = (
        subject_losses(part.blocks, model, problem.workers) for model in (start, rounds.model)
    )
    record = {"rounds": tried, "tried": tried, "reason": reason}
    record |= {"loss_before": float(before.sum() / cells), "loss_after": float(after.sum() / cells)}
    excess = after - before
    noise = _STANDARD_ERRORS * np.sqrt(len(excess)) * excess.std()
    tolerated = max(noise, _MATERIAL_LOSS * part.n_curves * rounds.model.inflation)
    if reason == RUNAWAY or not excess.sum() <= tolerated:
        return Refined(start, states, record | {"rounds": 0})
    return Refined(rounds.model, rounds.states(), record)
