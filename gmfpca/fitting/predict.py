"""Scores of new subjects under a fit's functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.arguments import check_type
from gmfpca.data.curves import Curves
from gmfpca.data.levels import LevelTerms, design_of
from gmfpca.data.offsets import checked_offset
from gmfpca.data.outcomes import absent, check_offset_rows, check_outcomes, matched
from gmfpca.data.own_times import on_grid_of
from gmfpca.data.preparation import observed_points
from gmfpca.data.preparation.joining import places_among
from gmfpca.data.requirements import check_classes, check_is_curves
from gmfpca.errors import InputError
from gmfpca.fitting.checks import with_checks
from gmfpca.fitting.fixed_terms import design_for
from gmfpca.fitting.joint import about, check_same_terms, of_outcome
from gmfpca.fitting.labelling import with_scores, with_warnings_raised
from gmfpca.fitting.outcomes import block_and_model
from gmfpca.fitting.study import (
    check_is_fit,
    levels_for,
    missing_data_notes,
    observations,
    observations_of,
)
from gmfpca.numerics.design import Design
from gmfpca.numerics.groupings import Grouping, connected
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit, family_of
from gmfpca.results.joint import AnyFit, CompositeFit, JointFit, fits_of, with_fits
from gmfpca.results.level import term_values
from gmfpca.scores.conclusion import UNSETTLED_SCORES, Scores, solve_scores
from gmfpca.scores.model import blocks_of


def _nonwear_notes(known: Curves, given: Curves) -> list[str]:
    """Point out the one step of preparation whose absence no other check would show."""
    masked = any(step.name == "mask_nonwear" for step in known.steps)
    if not masked or any(step.name.startswith("mask") for step in given.steps):
        return []
    if observed_points(given.values).min() < len(given.grid):
        return []
    return ["The fit's curves had their non-wear masked, and these have no missing cell; mask it."]


def _after(fit: Fit, curves: Curves, levels: list[LevelTerms], data: Observations) -> Observations:
    """Put behind the new curves those of the fit that their groups link them to."""
    old, codes, terms = observations_of(fit), [], []
    for new, seen in zip(levels[:-1], fit.levels.values(), strict=False):
        found = places_among(seen.scores.index, new.labels)
        found = np.where(found < 0, len(seen.scores) + np.arange(len(found)), found)
        codes.append(np.append(found[new.codes], seen.unit_of_curve))
        terms.append(np.vstack([new.values, term_values(seen)]))
    n_rows, place = len(curves) + len(fit.curves), np.argsort(data.rows)
    cluster = connected(codes, n_rows).codes
    linked = np.flatnonzero(cluster <= cluster[: len(curves)].max())
    groups, order = Groups.sorting(cluster[linked])
    rows, behind = linked[order], linked[len(curves) :] - len(curves)

    def stacked(new: Any, seen: Any) -> Any:
        if new is None and seen is None:
            return None
        new = np.broadcast_to(1 if new is None else new, data.values.shape)
        return np.vstack(
            [new, np.broadcast_to(1 if seen is None else seen, old.values.shape)[behind]]
        )

    values, size = stacked(data.values, old.values), stacked(data.size, old.size)
    fixed = np.vstack([data.design[place], old.to_input_order(old.design)])[rows]
    upper = [Grouping.of([own[rows]], len(rows)).codes for own in codes]
    terms = [*(own[rows] for own in terms), np.ones((len(rows), 1))]
    design, offset = (
        Design.of([*upper, np.arange(len(rows))], terms),
        stacked(data.offset, old.offset),
    )
    return Observations(values, size, order, groups, fixed, design, offset=offset)


def _offset_for(fit: Fit, curves: Curves, given: Any) -> np.ndarray | None:
    recorded = fit.settings.get("offset")
    if given is not None and recorded is None:
        raise InputError("The fit has no offset, so new curves can have none; leave it out.")
    if given is None and recorded is True:
        raise InputError("The fit has an offset, so give the new curves' own, as offset=.")
    return checked_offset(recorded if given is None else given, curves, family_of(fit))


def _of_each_outcome(fit: Any, curves: Any, offset: Any) -> tuple[list[Curves], list[Any]]:
    """Return the new curves and offset of each outcome; one that is not given is all missing."""
    if not isinstance(fit, JointFit):
        check_is_fit(fit, "predict")
        check_is_curves(curves)
        return [on_grid_of(fit.curves, curves)], [offset]
    if isinstance(fit, CompositeFit):
        check_is_curves(curves)
        curves = fit.split(on_grid_of(fit.curves, curves), fit)[0]
    check_type(curves, "curves", Mapping, f"a dict of Curves, named among {list(fit)}")
    check_outcomes(curves)
    given, offsets = {}, {name: of_outcome(offset, "offset", name, list(fit)) for name in fit}
    for name, own in curves.items():
        known = fit[name].curves
        with about(name):
            given[name] = on_grid_of(known, own)
    found = matched(given)
    for name, own in given.items():
        check_offset_rows(offsets[name], own, found[name])
    first = next(iter(found.values()))
    every = [found[name] if name in found else absent(first, fit[name].curves) for name in fit]
    return every, list(offsets.values())


def _of_new(fit: Fit, curves: Curves, offset: Any) -> Fit:
    """Return a fit with new curves in place of its own, and as yet the old scores."""
    if fit.cutpoints is not None:
        check_classes(curves, len(fit.cutpoints) + 1, fit.curves.classes)
    diagnostics = {name: value for name, value in fit.diagnostics.items() if name != "sampler"}
    return replace(
        fit,
        curves=curves,
        offset=_offset_for(fit, curves, offset),
        idata=None,
        diagnostics=diagnostics | {"predicted": True},
        warnings=tuple(_nonwear_notes(fit.curves, curves)),
        internals=replace(fit.internals, design=design_for(fit, curves)),
    )


def predict(
    fit: AnyFit,
    curves: Curves | Mapping[str, Curves],
    *,
    known: bool = False,
    offset: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> AnyFit:
    """Score new subjects, holding a fit's mean, effects, eigenfunctions and eigenvalues fixed.

    Parameters
    ----------
    fit : Fit or JointFit
        From `fit`, `mfpca`, `sample` or `load`.
    curves : Curves, or dict of str to Curves
        On the fit's grid, with NaN for what was not seen, such as the rest of a day, or with
        their own times. Every subject counts as new, whatever its label; one is enough.
        For a joint fit, any of its outcomes; the others are predicted from those.
    known : bool
        Let the subjects, dates and other groups that the fit saw start from their posterior, as
        for a subject's further days. The curves themselves still count as new.
    offset : str or array_like, optional
        The new curves' offset, if the fit has one; by default the covariate that the fit named.
    n_jobs, progress, client
        As in `fit`.

    Returns
    -------
    Fit, or JointFit
        Of the new curves: `Fit.fitted` and `Fit.intervals` cover their unseen parts too.
    """
    fits, (given, offsets) = fits_of(fit), _of_each_outcome(fit, curves, offset)
    fits = [_of_new(*own) for own in zip(fits, given, offsets, strict=True)]
    levels = levels_for(fits[0], given[0])
    check_same_terms([(own.internals.design, levels_for(own, own.curves)) for own in fits])
    block = tuple(
        observations(
            own.curves,
            family_of(own),
            np.asarray(own.internals.design),
            design_of(levels),
            offset=own.offset,
        )
        for own in fits
    )
    if known:
        block = tuple(
            _after(old, given[0], levels, own) for old, own in zip(fits_of(fit), block, strict=True)
        )
    variances = [level.eigenvalues.to_numpy() for level in fits[0].levels.values()]
    with Workers(n_jobs, client, progress) as workers:
        scores = solve_scores(blocks_of(block), block_and_model(fit, block)[1], variances, workers)
    data, new = block[0], block[0].rows < len(given[0])
    if not new.all():
        data = data.curves(new)
        scores = Scores(scores.mean[new], scores.covariance[new], scores.unsettled)
    notes = missing_data_notes(*given)
    if scores.unsettled:
        notes.append(UNSETTLED_SCORES.format(scores.unsettled))
    fits = [replace(own, warnings=(*notes, *own.warnings)) for own in fits]
    result = with_fits(fit, [with_checks(with_scores(own, levels, data, scores)) for own in fits])
    if isinstance(result, CompositeFit):
        return with_warnings_raised(replace(result, curves=on_grid_of(result.curves, curves)))  # type: ignore
    return with_warnings_raised(result)
