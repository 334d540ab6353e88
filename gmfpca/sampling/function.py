"""The exact Bayesian step 4."""

from typing import Any

import numpy as np

from gmfpca.arguments import one_of, positive_number, seed_sequence, whole_number
from gmfpca.errors import InputError, warn
from gmfpca.limits import check_memory
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit
from gmfpca.results.joint import AnyFit, JointFit
from gmfpca.sampling.approximation import approximate
from gmfpca.sampling.checks import diagnose
from gmfpca.sampling.draws import StoredScores, build_idata, cell_groups, choose_thinning
from gmfpca.sampling.external import whitening_of
from gmfpca.sampling.fits import outcomes_of, subject_weights, target_of, with_draws
from gmfpca.sampling.labels import Labels
from gmfpca.sampling.native.sampler import sample_native
from gmfpca.sampling.partitions import sample_groups
from gmfpca.sampling.priors import as_prior
from gmfpca.sampling.pymc_engine import labelled_model, sample_pymc
from gmfpca.sampling.shortcuts import on_sums
from gmfpca.sampling.stan_build import find_cmdstan
from gmfpca.sampling.stan_engine import sample_stan
from gmfpca.sampling.target import Run, Target
from gmfpca.scores.conclusion import has_independent_clusters
from gmfpca.spelling import option

# Each engine, and its default number of warm-up iterations.
_ENGINES = {"native": (sample_native, 100), "stan": (sample_stan, 100), "pymc": (sample_pymc, 200)}
_HELD_GIGABYTES = 4.0  # what Stan or PyMC may hold of draws not yet thinned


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
    as_prior(prior)
    one_of(log_likelihood, "log_likelihood", (False, True, "cell", "curve"))
    one_of(posterior_predictive, "posterior_predictive", (False, True))
    positive_number(max_gigabytes, "max_gigabytes")
    if client is not None and engine != "native":
        raise InputError(
            f"{option('engine', engine)} runs on one machine; use engine='native' with a client."
        )
    if engine == "stan":
        find_cmdstan()


def _check_partitions(target: Target, labels: Labels, partitions: int) -> None:
    data = target.data[0]
    if partitions > 1 and not has_independent_clusters(data):
        raise InputError(
            f"{option('partitions', partitions)} needs independent sets of curves, and crossed "
            "levels link them; leave it out."
        )
    count = np.count_nonzero(data.groups.weights)
    outermost = labels.levels[int(np.argmin(list(map(len, data.levels.groupings))))].name
    units = "subjects" if outermost == "subject" else f"groups of {outermost}"
    if count < 2 * partitions and (partitions > 1 or target.n_groups.min() < 2):
        raise InputError(
            f"{option('partitions', partitions)} needs {2 * partitions} {units} or more, two a "
            f"partition, and the fit has {count}; {'lower it' if count > 1 else 'give more'}."
        )


def _check_size(
    target: Target, engine: str, chains: int, draws: int, partitions: int, gigabytes: float
) -> None:
    check_memory(
        16 * chains * draws * sum(target.counts),  # the eigenvalues' draws are never thinned
        f"{chains:,} chains of {draws:,} draws",
        f"lower {option('draws')} or {option('chains')}",
    )
    # Bytes a score and draw: PyMC holds every chain until it ends, CmdStanPy a chain's text.
    each = {"native": 0, "stan": 12, "pymc": 8 * chains}[engine]
    held = 1e-9 * each * draws * len(target.layout) / partitions
    if held > max(_HELD_GIGABYTES, gigabytes):
        raise InputError(
            f"{option('engine', engine)} would hold {np.ceil(held):.0f} GB of draws before they "
            f"are thinned; use {option('engine', 'native')} or more partitions, or raise "
            f"{option('max_gigabytes')} to that."
        )


def sample(
    fit: AnyFit,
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
) -> AnyFit:
    """Draw the scores and eigenvalues from their exact posterior.

    The fit's mean, fixed effects, eigenfunctions and dispersion (or noise variance) stay fixed.
    The likelihood is raised to the power ``1 / fit.inflation``, as in the fit itself. On a fine
    grid a refined fit is sampled on sums of neighbouring cells, if that moves no component's scores
    by a twentieth of their SD. A level's remainder is sampled too, and not reported.

    With survey weights the target is a pseudo-posterior: each subject's marginal likelihood of the
    eigenvalues is raised to its weight, and its scores keep their own posterior given those. The
    eigenvalues' intervals then leave out the design effect; `bootstrap` includes it.

    Parameters
    ----------
    fit : Fit or JointFit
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
        Sample this many interleaved sets of the outermost groups apart. Each draw's eigenvalues are
        then drawn once more, given all the scores. Crossed levels cannot be partitioned.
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
    Fit or JointFit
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
    fits, (sampler, default_tune) = outcomes_of(fit, "sample"), _ENGINES[engine]
    target, labels = target_of(fit, prior, grid_step), Labels.of(fits, grid_step)
    _check_partitions(target, labels, partitions)
    _check_size(target, engine, chains, draws, partitions, max_gigabytes)
    unit = None if not log_likelihood else "curve" if log_likelihood == "curve" else "cell"
    thin = choose_thinning(target, chains, draws, unit, posterior_predictive, max_gigabytes)
    root = seed_sequence(seed)
    run = Run(int(chains), int(draws), default_tune if tune is None else int(tune), thin, root)
    *seeds, last_seed = root.spawn(partitions + 1)
    rng, first = np.random.default_rng(last_seed), next(iter(fits.values()))
    stored = StoredScores(target, labels, run, bool(unit or posterior_predictive))
    with Workers(n_jobs, client, progress) as workers:
        summable = first.settings.get("refine") and grid_step == 1
        worked, width = on_sums(target) if summable else (target, 1)
        pooled, parts, prior_decides = sample_groups(
            sampler, worked, stored, run, seeds, rng, workers
        )
    figures, notes = diagnose(
        pooled.eigenvalues, parts, stored, prior_decides, subject_weights(first)
    )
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
    cells = [
        cell_groups(own, stored, k, unit, posterior_predictive, rng)
        for k, own in enumerate(fits.values())
    ]
    idata = build_idata(stored, pooled.eigenvalues, pooled.stats, cells)
    warn(*notes)
    return with_draws(fit, target, pooled, idata, record | figures)


def pymc_model(fit: Fit | JointFit, *, prior: Any = None, grid_step: int = 1) -> Any:
    """Return the model of ``sample(fit, engine="pymc")``, on the cells, to extend or to sample.

    Its free variables are each level's ``<level>_eigenvalue`` and the whitened ``<level>_z``, with
    ``<level>_remainder_z`` where a level's remainder counts. Build on the deterministic
    ``<level>_score``. The scores' prior is a potential, so the model has no prior predictive draws.

    Parameters
    ----------
    fit : Fit or JointFit
    prior, grid_step
        As in `sample`.

    Returns
    -------
    pymc.Model
    """
    fits, step = outcomes_of(fit, "pymc_model"), whole_number(grid_step, "grid_step")
    target = target_of(fit, prior, step)
    if not target.data[0].groups.weights.all():
        raise InputError(
            "A PyMC model cannot hold subjects of survey weight zero, whose scores must inform "
            "nothing; fit the others alone, with Survey.of_sample(table)."
        )
    with Workers() as workers:
        start = approximate(target, workers)
        whitening = whitening_of(target, start, workers)
    return labelled_model(target, start, whitening, Labels.of(fits, step))
