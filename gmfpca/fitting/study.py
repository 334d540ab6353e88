"""The way down: `Curves` are checked, and become the solvers' arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.data.curves import Curves
from gmfpca.data.levels import LevelTerms, design_of, levels_like, levels_of
from gmfpca.data.offsets import checked_offset, into_exposure
from gmfpca.data.preparation import observed_points
from gmfpca.data.requirements import (
    check_classes,
    check_curves,
    check_response,
    count_classes,
    sizes_for,
)
from gmfpca.decomposition.moments import MomentEquations
from gmfpca.decomposition.selection import Selection
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.fitting.fixed_terms import FixedTerms
from gmfpca.fitting.specification import Specification
from gmfpca.inference.survey import SampleDesign, Survey
from gmfpca.limits import check_limit, check_memory
from gmfpca.local.bins import Bins
from gmfpca.local.breaks import choose_breaks
from gmfpca.local.sweep import check_engine
from gmfpca.numerics.design import Design
from gmfpca.numerics.groupings import connected
from gmfpca.numerics.groups import Groups, is_nested
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import DEFAULT_KNOTS, Smoother, Splines
from gmfpca.results.fit import Fit, dispersion_of, family_of, fixed_functions_of
from gmfpca.results.joint import check_is_one
from gmfpca.results.level import covariance_root, term_values
from gmfpca.scores.model import GlobalModel, Outcome
from gmfpca.spelling import option

_WEIGHT_DIGITS = 9  # single-precision rounds would magnify a difference in the sixteenth


@dataclass(frozen=True)
class CheckedStudy:
    """Checked curves: ``data`` go through the steps as specified; the rest waits for the labels."""

    data: Observations  # without the subjects whose survey weight is zero
    specification: Specification
    curves: Curves
    terms: FixedTerms
    levels: list[LevelTerms]
    settings: Mapping[str, Any]
    everyone: Observations
    effective_subjects: float
    offset: np.ndarray | None = None

    @classmethod
    def of(cls, curves: Curves, family_name: str, settings: Mapping[str, Any]) -> "CheckedStudy":
        """Check everything that can be checked before the long work."""
        check_curves(curves)
        family = get_family(family_name, settings.get("link"))
        grid, periodic = curves.grid, settings["periodic"]
        offset = checked_offset(settings.get("offset"), curves, family)
        if offset is not None and not isinstance(settings["offset"], str):
            settings = {**settings, "offset": True}  # settings are plain; `Fit.offset` holds it
        bins = Bins.of(len(grid), settings["bin_width"], periodic) if family.binned else None
        survey, levels = _design(settings, curves), levels_of(settings["formula"], curves)
        weights = _curve_weights(survey, curves)
        terms = FixedTerms.of(curves, settings["visit_effects"], settings["formula"], weights)
        design = design_of(levels, orthonormal=True)
        data = everyone = observations(
            curves, family, terms.fitted, design, survey is not None, offset
        )
        counted, n_subjects = curves, float(curves.subject.nunique())
        if survey is not None:
            n_subjects, everyone = (
                float(_weights(survey).sum()),
                everyone.weighted(weights[data.rows]),
            )
            data = everyone.curves(everyone.groups.row_weights > 0)
            survey = _of_clusters(survey, curves, data)
            counted = curves if len(data) == len(curves) else curves[np.sort(data.rows)]
            check_curves(counted)
        names = [own.name for own in levels]
        MomentEquations.of(data.levels, data.groups.row_weights).check(names)
        n_classes = count_classes(counted, family)
        check_classes(curves, n_classes)
        if family.binned:
            check_engine(settings["local"], "local", family, data)
            _check_variation(counted.values, data.size is not None)
        settings = _with_knots(settings, data, family, grid)
        smoother = _smoother(grid, settings)
        if bins is not None and settings.get("refine", False):  # the bins then only give a start
            bins = bins.thinned(smoother.starts)
        stepped = family.binned or settings.get("refine", False)
        _check_size(data, smoother.splines.size, settings["n_components"], stepped)
        specification = Specification(
            family=family,
            grid=grid,
            smoother=smoother,
            contrasts=terms.contrasts(smoother.design),
            smoothing_group=terms.smoothing_group,
            level_names=names,
            selection=Selection.recorded(settings),
            weight=settings["weight"],
            bins=bins,
            engine=settings.get("local", "native"),
            refine=settings.get("refine", False),
            calibrate=settings.get("calibrate", False),
            survey=survey,
            n_classes=n_classes,
        )
        return cls(
            data, specification, curves, terms, levels, settings, everyone, n_subjects, offset
        )

    @classmethod
    def behind(cls, fit: Fit) -> "CheckedStudy":
        """Return the study that a fit solved, to solve it again."""
        return cls.of(fit.curves, fit.diagnostics.get("fitted_as", fit.family), settings_of(fit))


def settings_of(fit: Fit) -> dict[str, Any]:
    """Return the settings that fit the same curves again."""
    arrays = {"offset": fit.offset} if fit.settings.get("offset") is True else {}
    return {**fit.settings, **arrays}


def _with_knots(
    settings: Mapping[str, Any], data: Observations, family: Family, grid: np.ndarray
) -> Mapping[str, Any]:
    """Settle ``knots`` if it was left out, and record any ``breaks`` that the curves chose."""
    if settings["knots"] is not None:
        return settings
    papers = not (settings.get("refine") or settings.get("calibrate"))
    breaks = None if papers else choose_breaks(data, family, grid, settings["periodic"])
    if breaks is None:
        return {**settings, "knots": DEFAULT_KNOTS}
    return {**settings, "knots": len(breaks) - 1, "breaks": breaks.tolist()}


def _smoother(grid: np.ndarray, settings: Mapping[str, Any]) -> Smoother:
    if "breaks" in settings:
        return Smoother.of(Splines.between(settings["breaks"], grid, settings["periodic"]), grid)
    return Smoother.on_grid(grid, settings["knots"], settings["periodic"])


def _design(settings: Mapping[str, Any], curves: Curves) -> SampleDesign | None:
    recorded = settings.get("survey")
    return SampleDesign.of(Survey(**recorded), curves) if recorded else None


def _of_clusters(survey: SampleDesign, curves: Curves, data: Observations) -> SampleDesign:
    """Return the design with a row for each cluster, which must lie within one sampling unit."""
    subjects = curves.subject.factorize()[0][data.rows]
    if not is_nested(data.groups.codes, survey.unit[subjects]):
        raise InputError(
            "Under a survey design every level must nest in the sampling units, but a grouping in "
            f"the formula spans several. Make it a fixed effect, or name it as {option('psu')}."
        )
    return replace(survey.select(subjects[data.groups.starts[:-1]]), weight=data.groups.weights)


def _weights(survey: SampleDesign) -> np.ndarray:
    """Return the subjects' weights on Kish's scale, on which their squares add up as they do.

    A weighted likelihood is then as curved as its slope is noisy, so rules made for plain samples
    hold as they stand. The last digits, which depend on the weights' unit, are dropped.
    """
    digits, exponent = np.frexp(survey.effective_weight)
    return np.ldexp(digits.round(_WEIGHT_DIGITS), exponent)


def _curve_weights(survey: SampleDesign | None, curves: Curves) -> np.ndarray:
    if survey is None:
        return np.ones(len(curves))
    return _weights(survey)[curves.subject.factorize()[0]]


def weights_of(fit: Fit) -> np.ndarray:
    """Return the survey weight of each of a fit's curves; predicted subjects count equally."""
    survey = None if fit.diagnostics.get("predicted") else _design(fit.settings, fit.curves)
    return _curve_weights(survey, fit.curves)


def _check_size(data: Observations, n_splines: int, counts: list[Any], stepped: bool) -> None:
    """Refuse what cannot fit in memory; ``stepped`` fits update their functions in step 4."""
    room = min(n_splines, len(data))
    for count in counts:
        check_limit("n_components", count or 0, room)
    n_scores = sum(min(count or 0, room) for count in counts)
    if stepped:
        block = max(map(len, data.blocks()))
        n_functions = 1 if data.design is None else data.design.shape[1]
        check_memory(
            8 * n_splines**2 * (2 * block + 3 * n_functions**2) + 2 * len(data) * n_scores**2,
            f"{n_splines:,} splines, {n_functions} fixed effects and {n_scores} components",
            "use fewer knots, terms or components",
        )


def _check_variation(values: np.ndarray, sized: bool) -> None:
    lowest, highest = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
    if lowest == highest and (highest == 0 or not sized):
        raise InputError(
            f"Every observed value is {lowest:g}, so there is nothing to decompose; check the "
            "threshold and the columns that were read."
        )


def observations(
    curves: Curves,
    family: Family,
    fixed: np.ndarray,
    design: Design | None = None,
    whole_subjects: bool = False,
    offset: np.ndarray | None = None,
    checked: bool = False,
) -> Observations:
    """Check the values against the family, unless they are ``checked``; arrange them by cluster.

    The ``design`` is by default that of subjects and visits.
    """
    size = sizes_for(curves, family) if checked else check_response(curves, family)
    design = design or design_of(levels_of(None, curves))
    links = [own.codes for own in design.groupings[:-1]]
    links += [curves.subject.factorize()[0]] * whole_subjects
    groups, rows = Groups.sorting(connected(links, len(curves)).codes)
    values, (size, offset) = curves.values, into_exposure(family, size, offset, curves.values.shape)
    if offset is not None and not family.binned:
        values, offset = values - offset, None
    return Observations(values, size, rows, groups, fixed[rows], design.select(rows), offset=offset)


def missing_data_notes(curves: Curves, *others: Curves) -> list[str]:
    """Say which curves have no observed value of any outcome, and so no information."""
    empty = np.flatnonzero(sum(observed_points(own.values) for own in (curves, *others)) == 0)
    if not empty.size:
        return []
    return [
        f"{empty.size} curves have no observed value, the first in row {empty[0]} (subject "
        f"{curves.subject[empty[0]]}); their own scores are those of the prior."
    ]


def check_is_fit(fit: Any, action: str) -> None:
    """Refuse anything but a fit that holds a model of its cells."""
    check_is_one(fit, action)
    if not isinstance(fit, Fit) or fit.method == "sfpca":
        given = "from sfpca" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
        raise InputError(
            f"{action} needs the result of gmfpca.fit or gmfpca.mfpca; this is {given}."
        )


def levels_for(fit: Fit, curves: Curves) -> list[LevelTerms]:
    """Return some curves' groups and terms at a fit's levels."""
    return levels_like(fit.settings.get("formula"), fit.internals.formula_table, fit.levels, curves)


def observations_of(fit: Fit) -> Observations:
    """Return a fit's curves, with the user's terms."""
    assert fit.internals.design is not None
    levels = fit.levels.values()
    design = Design.of([own.unit_of_curve for own in levels], list(map(term_values, levels)))
    given = fit.curves, family_of(fit), fit.internals.design, design
    return observations(*given, offset=fit.offset, checked=True)


def smoother_of(fit: Fit) -> Smoother:
    """Return the splines that a fit's functions are made of."""
    return _smoother(fit.curves.grid, fit.settings)


def model_of(fit: Fit, data: Observations) -> GlobalModel:
    """Return a fit's global model, for the points in view of ``data`` and the user's terms.

    A level's loadings are its components times their SDs, and then its remainder.
    """
    smoother, family = smoother_of(fit), get_family(fit.family, fit.link)
    loadings = tuple(
        np.hstack([smoother.coefficients(own.T) for own in covariance_root(level)])
        for level in fit.levels.values()
    )
    outcome = Outcome.of(family, dispersion_of(fit), smoother, data, fit.inflation)
    return GlobalModel((outcome,), smoother.coefficients(fixed_functions_of(fit)), loadings)
