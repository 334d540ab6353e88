"""Fast univariate inference: regression of repeated curves on covariates."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, seed_sequence, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.mixed_formulas import MixedDesign
from gmfpca.data.requirements import check_curves, check_response
from gmfpca.errors import InputError, warn
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.inference.bands import along_grid, scarcity_notes
from gmfpca.inference.survey import SampleDesign, Survey, survey_settings
from gmfpca.numerics.groups import is_nested
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.regression.fui import components
from gmfpca.regression.fui import notes as fui_warnings
from gmfpca.regression.fui.analytic import analytic_covariance
from gmfpca.regression.fui.bootstrap import bootstrap_covariance, draw_resamples
from gmfpca.regression.fui.errors import Errors
from gmfpca.regression.fui.estimates import Block, Estimates
from gmfpca.regression.fui.fitting import fit_block
from gmfpca.regression.fui.generalized import dispersion_of
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.result import FuiFit
from gmfpca.regression.fui.smoothing import GapSmoother
from gmfpca.spelling import option


def fui(
    curves: Curves,
    formula: str,
    family: str = "gaussian",
    *,
    survey: Survey | None = None,
    n_boot: int | None = None,
    seed: int | np.random.Generator | None = None,
    periodic: bool = False,
    knots: int = 50,
    laplace: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> FuiFit:
    """Fit a mixed model at every grid point, and smooth its coefficients along the grid.

    Parameters
    ----------
    curves : Curves
        A missing cell is left out of its own point's model only.
    formula : str
        A right-hand side in lme4's syntax, such as ``"case + sex + (1 + years | id)"``. Groups
        may be nested, as in ``(1 | id/session)``, but not crossed. Counts may have an effect for
        each curve, ``(1 | subject:visit)``. With one curve a subject, or a survey, it may have no
        random term.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}
        Fitted by REML, or by maximum likelihood with the curves' trials or exposure.
    survey : Survey, optional
        Weights each subject's likelihood, and makes the errors and the resamples design-based.
    n_boot : int, optional
        Resamples of the subjects for the standard errors. By default, and with 0, these come from
        the subjects' influences instead, which takes no refits.
    seed : int or Generator, optional
        For the resamples.
    periodic : bool
        Join the two ends of the grid.
    knots : int
        The most spline intervals; each coefficient gets its own smoothness within them.
    laplace : bool
        Integrate over the random effects as ``glmer`` and fastFMM do, to reproduce their
        estimates. That is biased where groups have few events; the default is quadrature
        for one random effect, and expectation propagation for more. Gaussian fits need neither.
    n_jobs : int, optional
        Threads; by default every core. The result does not depend on it.
    progress : bool, optional
        Show progress bars; by default, on a terminal or in a notebook.
    client : distributed.Client, optional
        Run the blocks of grid points and the resamples on a Dask cluster.

    Returns
    -------
    FuiFit
    """
    check_curves(curves)
    distribution = get_family(family)
    if distribution.has_classes or distribution.free_scale:
        raise InputError(
            f"fui has no {option('family', family)}; threshold the classes or take "
            "log(1 + value), or give gmfpca.fit a formula."
        )
    data = Block(curves.values, check_response(curves, distribution))
    n_boot, knots = _resample_count(n_boot), whole_number(knots, "knots")
    over_grid = Smoother.on_grid(curves.grid, knots, periodic)
    periodic, seeds = bool(one_of(periodic, "periodic", (False, True))), seed_sequence(seed)
    sample = None if survey is None else SampleDesign.of(survey, curves)
    needs_groups = survey is None and curves.subject.has_duplicates
    by_curve = _tells_curves_apart(distribution, data)
    design = MixedDesign.learn(formula, curves.table, by_curve, needs_groups)
    model, units = _model(curves, design, distribution, sample)
    model = replace(model, laplace=bool(one_of(laplace, "laplace", (False, True))))
    n_units, n_between = int(units.max()) + 1, model.freedom(units)
    resamples, redrawn = draw_resamples(model, units, n_boot, seeds, sample)

    with Workers(n_jobs, client, progress) as workers:
        blocks = data.split()
        fits = list(workers.map(fit_block, blocks, model, distribution, label="Mixed models"))
        fit = Estimates.join(fits)
        usable = fit.usable(distribution)
        _check_usable(usable)

        smoother = GapSmoother(over_grid, curves.grid, usable)
        raw = fit.beta @ model.fixed_scale.T
        smooth = smoother.smooth_each(raw.T)
        basis, names = smoother.smoother.orthonormal, design.fixed.names

        pairs = list(zip(blocks, fits, strict=True))
        analytic = analytic_covariance(model, distribution, pairs, units, smoother, workers, sample)
        if n_boot:
            # Resampling n subjects divides by n, not by n less what was fitted.
            growth = 1.0 if sample else n_units / n_between
            boot = bootstrap_covariance(
                model, distribution, pairs, resamples, growth, smoother, workers
            )
            errors = Errors.resampled(boot, analytic, smooth, n_boot, redrawn)
        elif sample:
            errors = Errors.design_based(analytic, smooth)
        else:
            errors = Errors.analytic(analytic, smooth, basis, n_between)

        effects = components.predicted_effects(model, fit, [len(t.names) for t in design.random])
        smooth_effects = [
            np.stack([smoother.smooth_together(e) for e in term.swapaxes(0, 1)], axis=1)
            for term in effects
        ]

    grid, terms = pd.Index(curves.grid, name="grid"), pd.Index(names, name="term")
    points = _points(model, fit).set_axis(grid)
    spread = np.einsum("saa->s", fit.covariances(model))
    messages = fui_warnings.of_points(
        points, distribution.binned, spread * bool(design.random), fit.eventless, model
    )
    diagnostics = errors.diagnostics(names)
    messages += fui_warnings.of_variation(float(np.median(fit.pearson[usable])))
    messages += fui_warnings.of_bootstrap(diagnostics, n_boot, n_units) if n_boot else []
    messages += scarcity_notes(names, along_grid(errors.freedom, len(grid)))
    warn(*messages)
    return FuiFit(
        formula=formula,
        family=family,
        curves=curves,
        raw=pd.DataFrame(raw, grid, terms),
        coefficients=pd.DataFrame(basis @ smooth.coordinates.T, grid, terms),
        variances=_variances(design, model, fit, distribution).set_axis(grid),
        points=points,
        settings={
            "n_boot": n_boot,
            "periodic": periodic,
            "knots": knots,
            "laplace": model.laplace,
            "survey": survey_settings(survey),
        },
        diagnostics=diagnostics,
        warnings=tuple(messages),
        _design=design,
        _basis=basis,
        _raw_effects=effects,
        _smooth_effects=smooth_effects,
        _roots=errors.roots,
        _least_se=errors.least_se,
    )


def _resample_count(n_boot: Any) -> int:
    if n_boot is not None and whole_number(n_boot, "n_boot", 0) == 1:
        raise InputError(f"{option('n_boot', 1)} gives no spread; give 100 or so, or 0.")
    return int(n_boot or 0)


def _tells_curves_apart(family: Family, data: Block) -> bool:
    """Tell whether one cell shows an effect of its own curve: a count does, by its variance."""
    several_trials = data.size is not None and bool(np.any(data.size > 1))
    return family.binned and (several_trials or not family.bounded)


def _model(
    curves: Curves, design: MixedDesign, family: Family, sample: SampleDesign | None
) -> tuple[Model, np.ndarray]:
    """Return the model, and each of its rows' unit: the subject, or a group of subjects."""
    subjects = curves.subject.factorize()[0]
    random = [term.matrix for term in design.random] or [np.zeros((len(curves), 1))]
    codes = [term.codes for term in design.random] or [subjects]
    within_subjects = is_nested(codes[0], subjects)
    if sample and not within_subjects:
        raise InputError(
            f"Random term {design.random[0]} joins several subjects, but a survey weights each "
            "subject by itself. Remove the term; the survey's psu allows for clusters of subjects."
        )
    weight = sample.effective_weight[subjects] if sample else None
    dispersed = family.binned and family.dispersion is not None
    model = Model.build(design.fixed.matrix, random, codes, dispersed, weight)
    return model, (subjects if within_subjects else codes[0])[model.order]


def _check_usable(usable: np.ndarray) -> None:
    if usable.sum() < 2:
        raise InputError(
            f"The model can be estimated at {usable.sum()} of the {len(usable)} grid points: at "
            "the others the outcome is constant, or the observed curves do not determine every "
            "term. Check the values and the threshold, or remove terms."
        )


def _points(model: Model, fit: Estimates) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "n_observed": fit.n_observed,
            "estimable": fit.estimable,
            "constant": fit.constant,
            "separated": fit.separated,
            "singular": components.is_singular(model, fit),
            "converged": fit.converged | fit.constant,
        }
    )


def _variances(design: MixedDesign, model: Model, fit: Estimates, family: Family) -> pd.DataFrame:
    matrices, columns, first = components.covariances(model, fit), {}, 0
    for term in design.random:
        for (a, one), (b, other) in combinations_with_replacement(enumerate(term.names, first), 2):
            label = one if a == b else f"{one}, {other}"
            columns[f"{label} | {term.group}"] = matrices[:, a, b]
        first += len(term.names)
    if not family.binned:
        columns["noise"] = np.where(fit.estimable, fit.noise, np.nan)
    if model.dispersed:
        searched = fit.estimable & ~fit.constant
        columns["dispersion"] = np.where(searched, dispersion_of(fit.theta[:, -1]), np.nan)
    return pd.DataFrame(columns).rename_axis(columns="component")
