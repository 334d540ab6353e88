"""The exact Bayesian step 4."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.arguments import one_of, positive_number, seed_sequence, whole_number
from gmfpca.errors import InputError, warn
from gmfpca.fitting.labelling import with_scores
from gmfpca.fitting.study import (
    check_is_fit,
    levels_for,
    model_of,
    observations_of,
    smoother_of,
    weights_of,
)
from gmfpca.limits import check_memory
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit, family_of, fixed_functions_of, loadings_of
from gmfpca.sampling.checks import diagnose
from gmfpca.sampling.draws import (
    StoredScores,
    build_idata,
    cell_groups,
    choose_thinning,
    coordinates,
)
from gmfpca.sampling.native.sampler import sample_native
from gmfpca.sampling.partitions import sample_groups
from gmfpca.sampling.priors import Prior
from gmfpca.sampling.pymc_engine import build_model, sample_pymc
from gmfpca.sampling.stan_build import find_cmdstan
from gmfpca.sampling.stan_engine import sample_stan
from gmfpca.sampling.sums import on_sums
from gmfpca.sampling.target import Run, Target, TwoLevels, approximate
from gmfpca.sampling.whitened import Whitening
from gmfpca.scores.conclusion import Scores
from gmfpca.spelling import option

# Each engine, and its default number of warm-up iterations.
_ENGINES = {"native": (sample_native, 100), "stan": (sample_stan, 100), "pymc": (sample_pymc, 200)}
_HELD_GIGABYTES = 4.0  # what Stan or PyMC may hold of draws not yet thinned


def _as_prior(prior: Any, variance: float = 1.0) -> Prior:
    """Read the argument; the default is flat well below ``variance``, and falls slowly above."""
    if prior is None:
        return Prior("half_cauchy", variance)
    return prior if isinstance(prior, Prior) else Prior(prior)


def check_sampler(
    engine: str = "native",
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    seed: Any = None,
    prior: Any = None,
    partitions: int = 1,
    grid_step: int = 1,
    log_likelihood: bool | str = False,
    posterior_predictive: bool = False,
    max_gigabytes: float = 1.0,
    client: Any = None,
) -> None:
    """Refuse the options of `sample` that are wrong whatever the fit."""
    one_of(engine, "engine", _ENGINES)
    whole_number(draws, "draws", 4)
    whole_number(1 if tune is None else tune, "tune", 0)
    for name, count in (("chains", chains), ("partitions", partitions), ("grid_step", grid_step)):
        whole_number(count, name)
    seed_sequence(None if isinstance(seed, np.random.Generator) else seed)
    _as_prior(prior)
    one_of(log_likelihood, "log_likelihood", (False, True, "cell", "curve"))
    one_of(posterior_predictive, "posterior_predictive", (False, True))
    positive_number(max_gigabytes, "max_gigabytes")
    if client is not None and engine != "native":
        raise InputError(
            f"{option('engine', engine)} runs on one machine; use engine='native' with a client."
        )
    if engine == "stan":
        find_cmdstan()


def _target(fit: Fit, prior: Any, grid_step: int, action: str) -> Target:
    check_is_fit(fit, action)
    usual = list(fit.levels) in (["subject"], ["subject", "visit"])
    if not usual or any(level.slopes for level in fit.levels.values()):
        raise InputError(f"{action} takes only the default levels, subjects and their visits.")
    points = np.arange(0, len(fit.mean), whole_number(grid_step, "grid_step"))
    if len(points) < 2:
        raise InputError(
            f"{option('grid_step', grid_step)} leaves one of {len(fit.mean)} points; lower it."
        )
    if fit.offset is not None or not isinstance(family_of(fit).form, int):
        raise InputError(f"{action} takes no offset, and only a family's usual link.")
    if not len(loadings_of(fit)):
        raise InputError("The fit has no component, so there are no scores to sample.")
    data = observations_of(fit)
    if fit.settings.get("survey") and not fit.diagnostics.get("predicted"):
        weights = weights_of(fit)[data.rows[data.groups.starts[:-1]]]
        data = data.weighted((weights / weights[weights > 0].mean())[data.groups.codes])
    data = data.points(points) if grid_step > 1 else data
    fixed, loadings = fixed_functions_of(fit)[:, points], loadings_of(fit)[:, points]
    whole = model_of(fit, data)
    model = TwoLevels(
        **vars(whole.outcomes[0]),
        fixed=whole.fixed,
        loadings=smoother_of(fit).coefficients(loadings_of(fit)),
        variances=np.concatenate([level.eigenvalues for level in fit.levels.values()]),
        n_top=len(fit.levels["subject"].eigenvalues),
    )
    # Gaussian curves have units of their own; the link scale has none.
    variance = 1.0 if model.family.binned else float(model.variances.sum() + model.dispersion)
    return Target(data, model, fixed, loadings, _as_prior(prior, variance))


def _shortened(target: Target, fit: Fit, engine: str) -> tuple[Target, int]:
    """Return the target on sums of cells, where the family and the engine take those."""
    family = target.model.family
    summable = family.binned and family.additive and (engine == "native" or not family.has_classes)
    wanted = fit.settings.get("refine") and target.data.columns is None
    return on_sums(target, smoother_of(fit)) if summable and wanted else (target, 1)


def _check_size(
    target: Target, engine: str, chains: int, draws: int, partitions: int, gigabytes: float
) -> None:
    n_subjects = np.count_nonzero(target.data.groups.weights)
    if n_subjects < 2 * partitions:
        raise InputError(
            f"{option('partitions', partitions)} needs {2 * partitions} subjects or more, two a "
            "group, and the fit "
            f"has {n_subjects}; {'lower it' if n_subjects > 1 else 'give more subjects'}."
        )
    check_memory(
        16 * chains * draws * len(target.loadings),  # the eigenvalues' draws are never thinned
        f"{chains:,} chains of {draws:,} draws",
        f"lower {option('draws')} or {option('chains')}",
    )
    # Bytes a score and draw: PyMC holds every chain until it ends, CmdStanPy a chain's text.
    each = {"native": 0, "stan": 12, "pymc": 8 * chains}[engine]
    held = 1e-9 * each * draws * target.counts.sum() / partitions
    if held > max(_HELD_GIGABYTES, gigabytes):
        raise InputError(
            f"{option('engine', engine)} would hold {np.ceil(held):.0f} GB of draws before they "
            f"are thinned; use {option('engine', 'native')} or more partitions, or raise "
            f"{option('max_gigabytes')} to that."
        )


def sample(
    fit: Fit,
    *,
    engine: str = "native",
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    seed: Any = None,
    prior: Any = None,
    partitions: int = 1,
    grid_step: int = 1,
    log_likelihood: bool | str = False,
    posterior_predictive: bool = False,
    max_gigabytes: float = 1.0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Fit:
    """Draw the scores and eigenvalues from their exact posterior.

    The fit's mean, fixed effects, eigenfunctions and dispersion (or noise variance) stay fixed.
    The likelihood is raised to the power ``1 / fit.inflation``, as in the fit itself. On a fine
    grid a refined fit is sampled on sums of neighbouring cells, if that moves no component's scores
    by a twentieth of their SD.

    With survey weights the target is a pseudo-posterior: each subject's marginal likelihood of the
    eigenvalues is raised to its weight, and its scores keep their own posterior given those. The
    eigenvalues' intervals then leave out the design effect; `bootstrap` includes it.

    Parameters
    ----------
    fit : Fit
    engine : {"native", "stan", "pymc"}
        All three sample the same posterior; the native one is far the fastest.
    draws, tune, chains : int
        Draws and warm-up iterations of each chain. ``tune`` defaults to 100, 100 and 200 for the
        three engines.
    seed : int, optional
        The same seed gives the same draws with any number of workers.
    prior : {"inverse_gamma", "half_cauchy", "uniform"} or Prior, optional
        Of each eigenvalue. By default half-Cauchy with scale 1 or, for Gaussian curves, their
        variance. The paper's is ``Prior()``, inverse gamma (1, 1).
    partitions : int
        Sample this many interleaved groups of subjects apart. Each draw's eigenvalues are then
        drawn once more, given all groups' scores.
    grid_step : int
        Use only every n-th grid point.
    log_likelihood : bool or {"cell", "curve"}
        Store it for ``arviz.loo``, which then leaves out one cell (True) or one curve. It is
        divided by the inflation.
    posterior_predictive : bool
        Store a replicate of the observed cells for each stored draw, with bouts as in `impute`.
    max_gigabytes : float
        Stored draws are thinned to fit. Means, SDs and diagnostics of the eigenvalues use all.
    n_jobs, progress, client
        As in `fit`; a client serves the native engine only.

    Returns
    -------
    Fit
        With posterior means and SDs in its levels, and the draws in ``idata``.
    """
    check_sampler(
        engine,
        draws=draws,
        tune=tune,
        chains=chains,
        seed=seed,
        prior=prior,
        partitions=partitions,
        grid_step=grid_step,
        log_likelihood=log_likelihood,
        posterior_predictive=posterior_predictive,
        max_gigabytes=max_gigabytes,
        client=client,
    )
    target, (sampler, default_tune) = _target(fit, prior, grid_step, "sample"), _ENGINES[engine]
    _check_size(target, engine, chains, draws, partitions, max_gigabytes)
    unit = None if not log_likelihood else "curve" if log_likelihood == "curve" else "cell"
    thin = choose_thinning(target, chains, draws, unit, posterior_predictive, max_gigabytes)
    root = seed_sequence(seed)
    run = Run(int(chains), int(draws), default_tune if tune is None else int(tune), thin, root)
    *seeds, last_seed = root.spawn(partitions + 1)
    rng, stored = np.random.default_rng(last_seed), StoredScores(target, run)
    with Workers(n_jobs, client, progress) as workers:
        worked, width = _shortened(target, fit, engine)
        pooled, parts, prior_decides = sample_groups(
            sampler, worked, stored, run, seeds, rng, workers
        )
    figures, notes = diagnose(pooled.eigenvalues, parts, stored, target.prior, prior_decides)
    record = {
        "engine": engine,
        "chains": run.chains,
        "draws": run.draws,
        "tune": run.tune,
        "thin": thin,
        "prior": str(target.prior),
        "partitions": int(partitions),
        "grid_step": int(grid_step),
        "points_summed": width,
        "seed": str(root.entropy),
        "warnings": notes,
    }
    cells = cell_groups(fit, stored, unit, posterior_predictive, rng)
    outdated = fit.diagnostics.get("sampler", {}).get("warnings", [])
    result = replace(
        fit,
        idata=build_idata(fit, stored, pooled.eigenvalues, pooled.stats, cells),
        diagnostics={**fit.diagnostics, "sampler": record | figures},
        warnings=(*(text for text in fit.warnings if text not in outdated), *notes),
    )
    warn(*notes)
    eigenvalues, scores = (
        pooled.eigenvalues.mean(axis=(0, 1)),
        Scores(pooled.mean, pooled.covariance),
    )
    levels = {
        name: replace(level, eigenvalues=level.eigenvalues * 0 + values)
        for (name, level), values in zip(
            fit.levels.items(), np.split(eigenvalues, [target.model.n_top]), strict=False
        )
    }
    result = replace(result, levels=levels)
    return with_scores(result, levels_for(fit, fit.curves), target.data, scores)


def pymc_model(fit: Fit, *, prior: Any = None, grid_step: int = 1) -> Any:
    """Return the model of ``sample(fit, engine="pymc")``, on the cells, to extend or to sample.

    Its free variables are ``subject_eigenvalue`` and ``visit_eigenvalue``, and the whitened
    ``subject_z`` and ``visit_z``. Build on the deterministic ``subject_score`` and
    ``visit_score``. The scores' prior is a potential, so the model has no prior predictive draws.

    Parameters
    ----------
    fit : Fit
    prior, grid_step
        As in `sample`.

    Returns
    -------
    pymc.Model
    """
    target = _target(fit, prior, grid_step, "pymc_model")
    if not target.data.groups.weights.all():
        raise InputError(
            "A PyMC model cannot hold subjects of survey weight zero, whose scores must inform "
            "nothing; fit the others alone, with Survey.of_sample(table)."
        )
    with Workers() as workers:
        whitening = Whitening.of(target, approximate(target, workers), workers)
    return build_model(target, whitening, coordinates(fit, np.arange(0, len(fit.mean), grid_step)))
