"""The Stan engine, through CmdStanPy."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.priors import DEFAULT_SCALES
from gmfpca.sampling.stan_build import compiled_program, interruptible, program_path
from gmfpca.sampling.target import Approximation, Draws, Keep, Run, Target
from gmfpca.sampling.whitened import Whitening, collect, silenced
from gmfpca.spelling import option

# In the order of their numbers in the program.
_DENSITIES = (
    *("bernoulli", "binomial", "poisson", "negative_binomial", "normal"),
    *("ordinal", "quasi_poisson"),
)
_WITH_TRIALS = 2  # the one density that reads them
_SLICES = 8  # each copies the subjects' parameters, so they are few
_LARGEST_COUNT = 2**31 - 1  # Stan's integers have 32 bits
_WIDEST_LOGIT = 1.3  # the SD of the log of an exponential variable
_STATS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


def stan_data(target: Target, whitening: Whitening) -> dict[str, Any]:
    """Return the program's data block."""
    data, model, prior = target.data, target.model, target.prior
    y, size = data.load(float)
    seen, family = y == y, model.family
    values, sizes = y[seen], np.broadcast_to(size, y.shape)[seen]
    if family.discrete and np.any((sizes if family.bounded else values) > _LARGEST_COUNT):
        raise InputError(
            f"Stan takes counts up to {_LARGEST_COUNT:,}; use {option('engine', 'native')}."
        )
    number = _DENSITIES.index(family.stan_density(sizes)) + 1
    points = np.argsort(~seen, axis=1, kind="stable")

    def packed(cells: np.ndarray, kind: type, used: bool = True) -> np.ndarray:
        rows = np.take_along_axis(np.where(seen, cells, 0), points, axis=1)
        return rows[:, : None if used else 0].astype(kind)

    exposure = 0 if family.bounded else np.log(np.where(seen, size, 1))
    log_sd, pools = whitening.log_sd, whitening.reweighting
    if prior.kind == "uniform":  # the logit spreads more than the log, up to that of an exponential
        log_sd = np.minimum(log_sd / (1 - whitening.anchor / prior.scale), _WIDEST_LOGIT)
    return {
        "family": number,
        "n_dispersion": np.size(model.dispersion),
        "dispersion": np.atleast_1d(model.dispersion),
        "inflation": model.inflation,
        "prior": list(DEFAULT_SCALES).index(prior.kind) + 1,
        "prior_shape": prior.shape or 0,
        "prior_scale": prior.scale,
        "n_subjects": len(data.groups),
        "n_curves": len(data),
        "n_points": data.n_points,
        "n_components": len(target.loadings),
        "n_top": model.n_top,
        "grainsize": -(-len(data) // _SLICES),
        "subject": data.groups.codes + 1,
        "n_seen": seen.sum(axis=1),
        "point": points + 1,
        "count": packed(y, int, family.discrete),
        "measurement": packed(y, float, not family.discrete),
        "trials": packed(size, int, number == _WITH_TRIALS),
        "shift": packed(data.design @ target.fixed + exposure, float),
        "basis": target.loadings.T,
        "centre": whitening.mean.T,
        "power": whitening.power.T,
        "once": whitening.once.T,
        "log_sd": log_sd,
        "n_pools": pools.noise.size,
        "pool_component": np.tile(1 + np.arange(len(log_sd)), len(pools.noise)),
        **{
            f"pool_{name}": getattr(pools, name).ravel() for name in ("noise", "counted", "squares")
        },
        "anchor": whitening.anchor,
        "root": whitening.root,
    }


def _read_chain(path: Path, whitening: Whitening, stats: list[np.ndarray]) -> Iterator[tuple]:
    """Stream a chain's CSV file; Stan writes its arrays with the first index running fastest."""
    n_subjects, n_top = len(whitening.groups), whitening.n_top
    n_curves, size = whitening.mean.shape
    with open(path) as file:
        lines = (line for line in file if not line.startswith("#"))
        names = pd.Series(next(lines).strip().split(",")).str.split(".").str[0].to_numpy()
        stat_columns = [np.flatnonzero(names == name)[0] for name in _STATS]
        eigenvalue, upper, lower = (
            np.flatnonzero(names == n) for n in ("eigenvalue", "z_subject", "z_visit")
        )
        for line in lines:
            row = np.array(line.split(","), float)
            stats.append(row[stat_columns])
            yield (
                row[eigenvalue],
                row[upper].reshape(n_top, n_subjects).T,
                row[lower].reshape(size - n_top, n_curves).T,
            )


def sample_stan(
    target: Target, start: Approximation, run: Run, keep: Keep, workers: Workers
) -> Draws:
    """Run NUTS on the whitened model, chains in parallel and spare cores within chains."""
    import cmdstanpy

    whitening = Whitening.of(target, start, workers)
    data, parallel = stan_data(target, whitening), min(run.chains, workers.n_jobs)
    with silenced(cmdstanpy.utils.get_logger()), tempfile.TemporaryDirectory() as folder:
        (program,) = workers.progress.track(map(compiled_program, [program_path()]), "Compiling", 1)
        workers.progress.close()  # CmdStanPy draws its own bars
        work = partial(
            cmdstanpy.CmdStanModel(exe_file=program).sample,
            data,
            chains=run.chains,
            parallel_chains=parallel,
            threads_per_chain=workers.n_jobs // parallel,
            force_one_process_per_chain=True,
            seed=run.integer_seed,
            inits=1.0,
            step_size=float(target.counts.sum() ** -0.25),
            iter_warmup=run.tune,
            iter_sampling=run.draws,
            adapt_engaged=run.tune > 0,
            metric="unit_e",  # the whitening is a better metric than a short warm-up's
            sig_figs=8,
            output_dir=folder,
            show_progress=workers.progress.shown,
        )
        interruptible(work, folder)
        # CmdStanPy 1 and 2 list these in different places. Their names end in the chain's number.
        paths = sorted(Path(folder).glob("*.csv"), key=lambda path: (len(path.name), path.name))
        rows: list[np.ndarray] = []
        draws = collect(whitening, (_read_chain(p, whitening, rows) for p in paths), {}, run, keep)
    stats = dict(
        zip(_STATS.values(), np.transpose(rows).reshape(-1, run.chains, run.draws), strict=True)
    )
    return draws._replace(stats=stats | {"diverging": stats["diverging"] > 0})
