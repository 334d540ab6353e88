"""The additive and the linear functional Cox model."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.formulas import formula_columns
from gmfpca.data.requirements import check_curves
from gmfpca.errors import InputError, warn
from gmfpca.inference.bands import scarcity_notes
from gmfpca.inference.survey import SampleDesign, Survey, survey_settings
from gmfpca.numerics.splines import DEGREE, MIN_POINTS, Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox import transforms
from gmfpca.regression.cox.averages import average_curves
from gmfpca.regression.cox.follow_up import check_complete, follow_up, subject_table
from gmfpca.regression.cox.functional import Predictors, Specification, fit_functional
from gmfpca.regression.cox.functional_result import FunctionalCox
from gmfpca.regression.cox.outcome import Outcome
from gmfpca.regression.cox.surface_error import SurfaceError
from gmfpca.regression.cox.terms import Terms
from gmfpca.spelling import option

_MAX_COEFFICIENTS = 1600  # each Newton step factors a dense matrix of this order
_SUBJECTS_A_GIVEN_COLUMN = 20  # a continuous column takes four coefficients at each level


def functional_cox(
    curves: Curves,
    time: Any,
    event: Any,
    formula: str | None = None,
    *,
    model: str = "additive",
    transform: str | None = None,
    periodic: bool = False,
    given: str | None = None,
    basis_size: int | tuple[int, int] = 10,
    ties: str = "efron",
    horizon: float | None = None,
    survey: Survey | None = None,
) -> FunctionalCox:
    """Regress a time to event on each subject's curve.

    The log hazard is the baseline's, plus the formula's terms, plus the average over the grid of
    F(s, x), where x is the subject's transformed curve at s. The marginal likelihood chooses
    how smooth F is.

    Parameters
    ----------
    curves : Curves
        A subject's curves are averaged; with trials or exposure, into a proportion or rate.
    time, event : column name, Series or array_like
        The length of follow-up, and 1 for an event or 0 for censoring. A Series is indexed by
        subject; an array has a value for each subject, in order of first appearance, or for
        each curve.
    formula : str, optional
        Scalar covariates, such as ``"age + strata(gender)"``.
    model : {"additive", "linear"}
        A smooth surface, or F(s, x) = beta(s) x.
    transform : {None, "identity", "quantile", "standardised", "cumulative"}
        Applied at each point, learnt from these subjects and reused in prediction.
    periodic : bool
        Join the ends of the grid, as for time of day.
    given : str, optional
        Covariates, such as ``"age"``, that the quantiles or the standardisation are conditioned
        on. Continuous ones have smooth effects.
    basis_size : int or (int, int)
        The number of splines over the grid and over the values.
    ties : {"efron", "breslow"}
    horizon : float, optional
        Where the Brier score ends; by default when a tenth of the subjects remain.
    survey : Survey, optional
        Estimate for the population, with the design's standard errors.

    Returns
    -------
    FunctionalCox
    """
    check_curves(curves)
    one_of(model, "model", ("additive", "linear"))
    one_of(periodic, "periodic", (False, True))
    transform = _transform_name(transform, given)
    grid_size, value_size = _basis_sizes(basis_size, model)
    followed = follow_up(curves, time, event)
    sample = None if survey is None else SampleDesign.of(survey, curves)
    if sample is not None and not (counted := sample.weight > 0).all():
        curves, followed = curves[counted[curves.subject.factorize()[0]]], followed[counted]
        sample = sample.select(counted)
    check_complete(followed, ["time", "event"])
    columns = [name for text in (formula, given) for name in formula_columns(text, curves.table)]
    table = subject_table(curves, columns)
    check_complete(table, columns)
    terms, conditions = Terms.learn(formula, table), Terms.learn(given, table, strata=False)
    outcome = Outcome.of(followed, ties, horizon, terms.strata_of(table), sample)
    outcome.check_columns(terms.matrix, terms.names, 1 if periodic else 2)
    if len(table) < (least := _SUBJECTS_A_GIVEN_COLUMN * len(conditions.names)):
        raise InputError(
            f"{option('given', given)} needs {least} subjects or more, not {len(table)}; "
            "condition on less."
        )

    means, warnings = average_curves(curves, periodic)
    predictors = Predictors(means, terms.matrix, conditions.matrix)
    smoother = Smoother.on_grid(curves.grid, grid_size - (0 if periodic else DEGREE), periodic)
    may_bend = np.isin(conditions.names, conditions.columns)
    specification = Specification(smoother, value_size, transform, may_bend)
    with Workers(1):
        fit, problem = fit_functional(outcome.sets, predictors, specification)
        error = SurfaceError.of(outcome, problem, fit.basis.slopes)
    if sample is None:
        warnings += scarcity_notes(["the surface"], error.freedom)
    wald = outcome.wald(fit.estimate, problem.columns * problem.scale).leading(len(terms.names))
    scalars = pd.DataFrame(terms.matrix, columns=terms.names)
    fields = outcome.label(fit.estimate, wald, scalars, len(terms.names) + fit.edf, warnings)
    warn(*fields["warnings"])
    averaged = Curves(
        means, table.index, grid=curves.grid, covariates=table, time_of_day=curves.time_of_day
    )
    settings = {
        "model": model,
        "transform": transform,
        "given": given,
        "formula": formula,
        "periodic": bool(periodic),
    }
    sizes = [smoother.splines.size] + ([] if value_size is None else [value_size])
    return FunctionalCox(
        **fields,
        functional_term=pd.Series(fit.functional_term, table.index, name="functional_term"),
        edf=fit.edf,
        curves=averaged,
        settings=settings | {"basis_size": sizes, "ties": ties, "survey": survey_settings(survey)},
        _fit=fit,
        _error=error,
        _terms=terms,
        _conditions=conditions,
    )


def _transform_name(transform: Any, given: Any) -> str:
    name = "identity" if transform is None else transform
    name = one_of("standardised" if name == "standardized" else name, "transform", transforms.NAMES)
    if given is not None and name not in transforms.CONDITIONAL:
        raise InputError(
            f"{option('given', given)} needs {option('transform', 'quantile')} or 'standardised'; "
            "to adjust for a covariate, put it in the formula."
        )
    if given is not None and not isinstance(given, str):
        raise InputError(f"{option('given', given)}: write it as a formula, like 'age + sex'.")
    return name


def _basis_sizes(basis_size: Any, model: str) -> tuple[int, int | None]:
    pair = basis_size if isinstance(basis_size, tuple | list) else (basis_size, basis_size)
    named = option("basis_size", basis_size)
    if len(pair) != 2:
        raise InputError(f"{named}: give one size, or one for s and one for x.")
    over_grid, over_values = (whole_number(size, "basis_size", MIN_POINTS) for size in pair)
    if over_grid * (over_values if model == "additive" else 1) > _MAX_COEFFICIENTS:
        raise InputError(
            f"{named} gives more than {_MAX_COEFFICIENTS:,} coefficients; lower "
            "it. The penalty sets the smoothness, so 10 to 20 splines are usually enough."
        )
    return over_grid, over_values if model == "additive" else None
