"""Several outcomes at once: steps 1 to 3 for each, and step 4 for all."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gmfpca.data.curves import Curves
from gmfpca.data.levels import LevelTerms
from gmfpca.data.outcomes import check_offset_rows, matched
from gmfpca.data.requirements import check_curves
from gmfpca.errors import InputError
from gmfpca.fitting.categorical import fit_classes
from gmfpca.fitting.gaussian_steps import gaussian_start
from gmfpca.fitting.global_step import fit_scores, in_users_unit
from gmfpca.fitting.labelling import label
from gmfpca.fitting.poisson_limit import at_its_limit
from gmfpca.fitting.settings import fit_settings
from gmfpca.fitting.specification import Solution, Start
from gmfpca.fitting.steps import binned_start, solve
from gmfpca.fitting.study import CheckedStudy
from gmfpca.numerics.workers import Workers
from gmfpca.results.categorical import CategoricalFit
from gmfpca.results.fit import Fit
from gmfpca.results.hurdle import HurdleFit
from gmfpca.results.joint import CompositeFit, JointFit
from gmfpca.scores.conclusion import UNSETTLED_SCORES, solve_scores
from gmfpca.scores.model import blocks_of, side_by_side
from gmfpca.spelling import option

COMPOSITE_FITS: dict[str, type[CompositeFit]] = {"hurdle": HurdleFit, "categorical": CategoricalFit}
# The options that may be a dict of outcomes.
_OPTIONAL = ("link", "offset", "knots")  # and may leave some out
_BY_OUTCOME = ("family", "bin_width", "periodic", *_OPTIONAL)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Say which outcome an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Outcome {name!r}: {error}") from error


def of_outcome(value: Any, key: str, name: str, names: list[str]) -> Any:
    """Return an outcome's value of an option, which is one for all or a dict by name."""
    if not isinstance(value, Mapping):
        return value
    if not set(value) <= set(names) or (key not in _OPTIONAL and name not in value):
        raise InputError(f"{option(key)} names {list(value)}; name the outcomes {names}.")
    return value.get(name)


def check_same_terms(designs: Sequence[tuple[Any, list[LevelTerms]]]) -> None:
    """Refuse outcomes whose own covariates give them different fixed terms or levels."""
    first, *others = (
        [fixed, *(part for own in levels for part in (own.codes, own.values))]
        for fixed, levels in designs
    )
    if not all(len(own) == len(first) and all(map(np.array_equal, own, first)) for own in others):
        raise InputError(
            "The outcomes differ, for the same subject and visit, in a covariate that the formula "
            "or the survey reads; give it with one outcome only."
        )


def _start(study: CheckedStudy, workers: Workers) -> Start:
    steps = gaussian_start if study.specification.bins is None else binned_start
    return steps(study.data, study.specification, workers)


def _retained(found: Sequence[Solution], studies: Sequence[CheckedStudy]) -> dict[str, float]:
    """Return the share of each level's variance, over all outcomes, that its components hold."""
    shares = {}
    for k, level in enumerate(studies[0].levels):
        left = 0.0
        for own, study in zip(found, studies, strict=True):
            rest, weights = own.levels[k].remainder, study.specification.smoother.weights
            left += np.sum(rest**2 * np.resize(weights, rest.shape[1]))
        held = found[0].levels[k].eigenvalues.sum()
        shares[level.name] = float(held / (held + left)) if held + left else 1.0
    return shares


def _as_part(found: Solution, start: Start, retained: dict[str, float]) -> Solution:
    """Return an outcome's solution in the user's unit, with a record of the whole."""
    unit = 1.0 if start.outcome.family.binned else float(start.data.unit)
    overlap = {"overlap": start.outcome.overlap} if start.outcome.overlap else {}
    diagnostics = found.diagnostics | {"joint": {"unit": unit, "retained": retained, **overlap}}
    return replace(in_users_unit(found, start, shares_scores=True), diagnostics=diagnostics)


def _with_everyone(
    found: list[Solution], studies: list[CheckedStudy], workers: Workers
) -> list[Solution]:
    """Score the subjects of weight zero too, who took no part in the steps."""
    block = tuple(own.everyone for own in studies)
    if block[0].groups.row_weights.all():
        return found
    pairs = zip(found, studies, strict=True)
    model = side_by_side([own.model(study.specification, study.everyone) for own, study in pairs])
    variances = [level.eigenvalues for level in found[0].levels]
    scores = solve_scores(blocks_of(block), model, variances, workers)
    notes = [UNSETTLED_SCORES.format(scores.unsettled)] if scores.unsettled else []
    return [replace(own, scores=scores, notes=own.notes + notes) for own in found]


def fit_jointly(curves: Any, family: Any, options: Mapping[str, Any], workers: Workers) -> JointFit:
    """Fit a dict of outcomes, or the parts into which a composite family splits one."""
    if isinstance(curves, Mapping):
        if len(curves) < 2:
            raise InputError(
                f"A joint fit needs two outcomes or more, not {list(curves)}; give "
                "the Curves of one without a dict."
            )
        return JointFit(outcomes=fit_outcomes(curves, {**options, "family": family}, workers))
    check_curves(curves)
    for name in (name for name in ("link", "offset") if options[name] is not None):
        raise InputError(f"{option('family', family)} takes no {name}; leave {option(name)} out.")
    kind = COMPOSITE_FITS[family]
    if kind is CategoricalFit:
        binary = {**options, "family": "binomial"}
        return fit_classes(curves, partial(fit_outcomes, options=binary, workers=workers))
    parts, families = kind.split(curves)
    outcomes = fit_outcomes(parts, {**options, "family": families}, workers)
    return kind(outcomes=outcomes, curves=curves)


def fit_outcomes(
    curves: Mapping[str, Curves],
    options: Mapping[str, Any],
    workers: Workers,
    start: Callable[[CheckedStudy, Workers], Start] = _start,
) -> dict[str, Fit]:
    """Fit outcomes that share their scores; ``options`` are `fit`'s, with the family."""
    if not options["refine"]:
        raise InputError(
            f"Outcomes come to share components in refinement, so {option('refine', False)} would "
            "fit each on its own; leave it out, or fit them separately."
        )
    given, curves, checked = curves, matched(curves), dict[str, CheckedStudy]()
    for name, own in curves.items():
        chosen = {
            **options,
            **{key: of_outcome(options[key], key, name, list(curves)) for key in _BY_OUTCOME},
        }
        with about(name):
            check_offset_rows(chosen["offset"], given[name], own)
            checked[name] = CheckedStudy.of(
                own, chosen.pop("family"), fit_settings(**chosen, curves=own)
            )
    check_same_terms(
        [
            (np.column_stack([own.terms.public, own.everyone.groups.row_weights]), own.levels)
            for own in checked.values()
        ]
    )

    def alone(trial: CheckedStudy) -> Fit:
        return label(trial, solve(trial.data, trial.specification, workers))

    with workers:
        studies, marks = zip(*(at_its_limit(own, alone) for own in checked.values()), strict=True)
        starts = [start(own, workers) for own in studies]
        found = fit_scores(starts, [own.specification for own in studies], workers)
        retained = _retained(found, studies)
        found = [_as_part(*own, retained) for own in zip(found, starts, strict=True)]
        found = _with_everyone(found, list(studies), workers)
    fits = zip(curves, marks, studies, found, strict=True)
    return {name: mark(label(study, own, *curves.values())) for name, mark, study, own in fits}
