"""The way down: `Curves` are checked, and become the solvers' arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.data.curves import Curves
from gmfpca.data.preparation import observed_points
from gmfpca.data.requirements import check_classes, check_curves, check_response, count_classes
from gmfpca.decomposition.multilevel import Basis
from gmfpca.decomposition.selection import Selection
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.fitting.fixed_terms import FixedTerms
from gmfpca.fitting.plan import Plan
from gmfpca.inference.survey import SampleDesign, Survey
from gmfpca.limits import check_limit, check_memory
from gmfpca.local.bins import Bins
from gmfpca.local.sweep import check_engine
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.components import Components
from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.results.fit import Fit, dispersion_of, fixed_functions_of, loadings_of
from gmfpca.scores.model import GlobalModel, working_precision

_WEIGHT_DIGITS = 9  # single-precision rounds would magnify a difference in the sixteenth


@dataclass(frozen=True)
class Study:
    """Checked curves: ``data`` and ``plan`` go through the steps, the rest waits for the labels."""

    data: Observations  # without the subjects whose survey weight is zero
    plan: Plan
    curves: Curves
    terms: FixedTerms
    settings: Mapping[str, Any]
    everyone: Observations

    @classmethod
    def of(cls, curves: Curves, family_name: str, settings: Mapping[str, Any]) -> "Study":
        """Check everything that can be checked before the long work."""
        check_curves(curves)
        family, grid, periodic = get_family(family_name), curves.grid, settings["periodic"]
        bins = Bins.of(len(grid), settings["bin_width"], periodic) if family.binned else None
        survey = _design(settings, curves)
        weights = _curve_weights(survey, curves)
        terms = FixedTerms.of(curves, settings["visit_effects"], settings["formula"], weights)
        data = everyone = observations(curves, family, terms.fitted)
        counted = curves
        if survey is not None:
            everyone = everyone.weighted(_weights(survey))
            kept = everyone.groups.weights > 0
            data, survey = everyone.clusters(np.flatnonzero(kept)), survey.select(kept)
            counted = curves if kept.all() else curves[np.sort(data.rows)]
            check_curves(counted)
        n_classes = count_classes(counted, family)
        check_classes(curves, n_classes)
        if family.binned:
            check_engine(settings["local"], "local", family, data)
            _check_variation(counted.values, data.size is not None)
        smoother = Smoother.on_grid(grid, settings["knots"], periodic)
        if bins is not None and settings.get("refine", False):  # the bins then only give a start
            bins = bins.thinned(smoother.stride)
        stepped = family.binned or settings.get("refine", False)
        _check_size(data, smoother.splines.size, settings["n_components"], stepped)
        plan = Plan(
            family=family,
            grid=grid,
            smoother=smoother,
            contrasts=terms.contrasts(smoother.design),
            smoothing_group=terms.smoothing_group,
            selection=Selection.recorded(settings),
            weight=settings["weight"],
            bins=bins,
            engine=settings.get("local", "native"),
            refine=settings.get("refine", False),
            calibrate=settings.get("calibrate", False),
            survey=survey,
            n_classes=n_classes,
        )
        return cls(data, plan, curves, terms, settings, everyone)

    @classmethod
    def behind(cls, fit: Fit) -> "Study":
        """Return the study that a fit solved, to solve it again."""
        return cls.of(fit.curves, fit.diagnostics.get("fitted_as", fit.family), fit.settings)


def _design(settings: Mapping[str, Any], curves: Curves) -> SampleDesign | None:
    recorded = settings.get("survey")
    return SampleDesign.of(Survey(**recorded), curves) if recorded else None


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


def observations(curves: Curves, family: Family, design: np.ndarray) -> Observations:
    """Check the values against the family, and arrange them by subject."""
    size = check_response(curves, family)
    groups, rows = Groups.sorting(curves.subject.factorize()[0])
    levels = Design.of_intercepts([groups.codes] * (len(groups) < len(rows)), len(rows))
    return Observations(curves.values, size, rows, groups, design[rows], levels)


def missing_data_notes(curves: Curves) -> list[str]:
    """Say which curves have no observed value, and so no information of their own."""
    empty = np.flatnonzero(observed_points(curves.values) == 0)
    if not empty.size:
        return []
    return [
        f"{empty.size} curves have no observed value, the first in row {empty[0]} (subject "
        f"{curves.subject[empty[0]]}); their own scores are those of the prior."
    ]


def check_is_fit(fit: Any, action: str) -> None:
    """Refuse anything but a fit of subjects and visits."""
    if not isinstance(fit, Fit) or fit.method == "sfpca":
        given = "from sfpca" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
        raise InputError(
            f"{action} needs the result of gmfpca.fit or gmfpca.mfpca; this is {given}."
        )


def basis_of(fit: Fit) -> Basis:
    """Return a fit's eigenfunctions with step 3's eigenvalues."""
    parts = [Components(np.empty((0, len(fit.mean))), np.empty(0), 0.0)] * 2
    for k, level in enumerate(fit.levels.values()):
        initial = level.initial_eigenvalues.to_numpy()
        total = initial.sum() / level.retained if level.retained else 1.0
        parts[k] = Components(level.eigenfunctions.to_numpy().T, initial, total)
    return Basis(*parts)


def smoother_of(fit: Fit) -> Smoother:
    """Return the splines that a fit's functions are made of."""
    return Smoother.on_grid(fit.curves.grid, fit.settings["knots"], fit.settings["periodic"])


def model_of(fit: Fit, data: Observations) -> GlobalModel:
    """Return a fit's global model, for the points in view of ``data`` and the user's design."""
    smoother, family = smoother_of(fit), get_family(fit.family)
    return GlobalModel(
        family,
        dispersion_of(fit),
        Banded.of(smoother.design, working_precision(family, data, fit.inflation), data.columns),
        smoother.coefficients(fixed_functions_of(fit)),
        smoother.coefficients(loadings_of(fit)),
        np.concatenate([level.eigenvalues for level in fit.levels.values()]),
        len(fit.levels["subject"].eigenvalues),
        fit.inflation,
    )
