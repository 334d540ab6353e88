"""The Stan engine, through CmdStanPy."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gmfpca.numerics.forms import EXPONENTIAL, NORMAL
from gmfpca.numerics.tabulated import Tabulated
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.approximation import Approximation
from gmfpca.sampling.external import collect, silenced, whitening_of
from gmfpca.sampling.priors import DEFAULT_SCALES
from gmfpca.sampling.stan_build import compiled_program, interruptible, program_path
from gmfpca.sampling.target import Draws, Keep, Run, Target
from gmfpca.sampling.whitened import Whitening
from gmfpca.scores.cells import load_cells

_SLICES = 8  # of the curves, for `reduce_sum`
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


def _stage_order(whitening: Whitening) -> np.ndarray:
    """Return the layout's places in the order of the program's scores."""
    return np.concatenate([stage.own.ravel() for stage in whitening.stages])


def _starts(lengths: Any) -> np.ndarray:
    return np.cumsum([1, *lengths])


def _stages(whitening: Whitening, place: np.ndarray) -> dict[str, Any]:
    """Return the stages' matrices in compressed rows; a stage joins the last if it can."""
    firsts, entries = [0], dict[str, list](gain=[], root=[])
    for own, given, gain, root in whitening.stages:
        if given.size and place[given].max() >= firsts[-1]:
            firsts.append(place[own[0, 0]])
        for name, values, columns in (("gain", gain, given), ("root", root, own)):
            block, row, column = np.nonzero(values)
            places = place[own[block, row]], place[columns[block, column]]
            entries[name].append((values[block, row, column], *places))
    found = {"n_stages": len(firsts), "first_score": np.append(firsts, len(place)) + 1}
    for name, parts in entries.items():
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(place), len(place)))
        found[f"{name}_starts"], found[f"{name}_columns"] = matrix.indptr + 1, matrix.indices + 1
        found[f"{name}_values"] = matrix.data
    return found


def _strips(target: Target, functions: list[np.ndarray]) -> tuple[dict[str, Any], np.ndarray]:
    """Return the observed cells by curve, and curves x functions: the slope that they leave out."""
    strips, tables, forms, first = list[np.ndarray](), list[np.ndarray](), list[int](), 1
    linear = np.zeros((len(target.data[0]), len(functions[0])))
    fixed = target.on_grid(target.data[0].design @ target.model.fixed)
    for k, (data, outcome) in enumerate(zip(target.data, target.model.outcomes, strict=True)):
        (y, size, offset), form = load_cells(data, outcome, np.float64), outcome.family.form
        shift, point = (
            fixed[k] + (0 if offset is None else offset),
            first + np.arange(data.n_points),
        )
        y = np.where(size > 0, y, np.nan)
        if form == EXPONENTIAL:
            shift = shift + np.log(np.where(size > 0, size, 1))
        if isinstance(form, Tabulated):
            tables.append(np.delete(form.cubics().reshape(-1, 10), 5, axis=1))
            form = -len(tables)
        elif form != NORMAL:
            linear += np.nansum(y, axis=0) @ functions[k].T
        strips += list(np.stack(np.broadcast_arrays(y, size, shift, point), axis=1))
        forms, first = forms + [form] * len(y), first + data.n_points
    y, trials, shift, point = np.concatenate(strips, axis=2)
    lengths = np.column_stack([np.sum(own[0] == own[0], axis=1) for own in strips])
    seen = y == y
    return {
        "first_strip": _starts(np.count_nonzero(lengths, axis=1)),
        "form": np.broadcast_to(forms, lengths.shape)[lengths > 0],
        "first_cell": _starts(lengths[lengths > 0]),
        "point": point[seen].astype(int),
        "shift": shift[seen],
        "y": y[seen],
        "trials": trials[seen],
        "n_tables": len(tables),
        "n_nodes": max(map(len, tables), default=0),
        "tables": np.array(tables),
    }, linear


def stan_data(target: Target, start: Approximation, whitening: Whitening) -> dict[str, Any]:
    """Return the program's data block."""
    prior, layout, order = target.prior, whitening.layout, _stage_order(whitening)
    functions, place = target.functions(target.model_at(whitening.anchor)), np.argsort(order)
    (strips, linear), (scores, terms) = _strips(target, functions), layout.weights()
    log_sd, pools, basis = start.log_sd, start.reweighting, np.hstack(functions).T
    if prior.kind == "uniform":  # the logit spreads more than the log, up to that of an exponential
        log_sd = np.minimum(log_sd / (1 - whitening.anchor / prior.scale), _WIDEST_LOGIT)
    return {
        "prior": list(DEFAULT_SCALES).index(prior.kind) + 1,
        "prior_shape": prior.shape or 0,
        "prior_scale": prior.scale,
        "n_components": len(log_sd),
        "anchor": whitening.anchor,
        "log_sd": log_sd,
        "n_groups": target.n_groups,
        "n_scores": len(order),
        "component": layout.component[order] + 1,
        "centre": whitening.centre[order],
        "share": whitening.share[order],
        "linear": np.bincount(place[scores].ravel(), (linear * terms).ravel()),
        **_stages(whitening, place),
        "n_curves": len(scores),
        "n_functions": basis.shape[1],
        "n_points": len(basis),
        "grainsize": -(-len(scores) // _SLICES),
        "has_slopes": int(layout.design.has_slopes),
        "score": place[scores] + 1,
        "term": terms,
        "basis": basis,
        **strips,
        "n_pools": pools.noise.size,
        "pool_component": np.tile(1 + np.arange(len(log_sd)), len(pools.noise)),
        **{
            f"pool_{name}": getattr(pools, name).ravel() for name in ("noise", "counted", "squares")
        },
    }


def _read_chain(path: Path, whitening: Whitening, stats: list[np.ndarray]) -> Iterator[tuple]:
    """Stream a chain's CSV file."""
    with open(path) as file:
        lines = (line for line in file if not line.startswith("#"))
        names = pd.Series(next(lines).strip().split(",")).str.split(".").str[0].to_numpy()
        stat_columns = [np.flatnonzero(names == name)[0] for name in _STATS]
        eigenvalue, z = (np.flatnonzero(names == name) for name in ("eigenvalue", "z"))
        z = z[np.argsort(_stage_order(whitening))]
        for line in lines:
            row = np.array(line.split(","), float)
            stats.append(row[stat_columns])
            yield row[eigenvalue], row[z]


def sample_stan(
    target: Target, start: Approximation, run: Run, keep: Keep, workers: Workers
) -> Draws:
    """Run NUTS on the whitened model, chains in parallel and spare cores within chains."""
    import cmdstanpy

    whitening = whitening_of(target, start, workers)
    data, parallel = stan_data(target, start, whitening), min(run.chains, workers.n_jobs)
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
            step_size=float(len(whitening.layout) ** -0.25),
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
