"""The three engines beside a plain Stan program, at 100 subjects x 10 visits x 101 binary points.

Each runs 2 chains of 500 draws after its warm-up (500 for the plain program). CPU time includes
the warm-up and the engines' whitening, but no compilation that a cache keeps.
"""

from functools import partial
from pathlib import Path

import cmdstanpy
import numpy as np
from common import PAPER, cpu_seconds, header, row, timed

import gmfpca
from gmfpca.results.arviz_compat import convergence
from gmfpca.sampling.stan_build import compiled_program


def ours(engine: str, fit: gmfpca.Fit, draws: int, tune: int | None = None) -> float:
    """Return the least bulk ESS of an eigenvalue."""
    options = {"chains": 2, "draws": draws, "tune": tune, "seed": 1, "progress": False}
    return gmfpca.sample(fit, engine=engine, prior=gmfpca.Prior(), **options).diagnostics[
        "sampler"
    ]["min_ess"]


def plain(fit: gmfpca.Fit, draws: int, tune: int = 500) -> float:
    """Return the least bulk ESS of an eigenvalue."""
    upper, lower = (level.eigenfunctions.to_numpy() for level in fit.levels.values())
    data = {
        "n_subjects": fit.curves.subject.nunique(),
        "n_curves": len(fit.curves),
        "n_points": len(fit.mean),
        "n_upper": upper.shape[1],
        "n_lower": lower.shape[1],
        "subject": fit.curves.subject.factorize()[0] + 1,
        "y": fit.curves.values.ravel().astype(int),
        "mean_function": fit.mean.to_numpy(),
        "subject_functions": upper,
        "visit_functions": lower,
    }
    program = compiled_program(Path(__file__).with_name("plain.stan"))
    result = cmdstanpy.CmdStanModel(exe_file=program).sample(
        data, chains=2, iter_warmup=tune, iter_sampling=draws, seed=1, show_progress=False
    )
    eigenvalues = np.hstack([result.stan_variable(f"{name}_eigenvalue") for name in fit.levels])
    return float(convergence(eigenvalues.reshape(2, draws, -1))[1].min())


def main() -> None:
    """Print a row for each sampler."""
    curves = gmfpca.simulate("binomial", n_subjects=100, n_visits=10, n_points=101, seed=1).curves
    fit, rates = gmfpca.fit(curves, "binomial", n_components=4, **PAPER), []
    samplers = {"plain Stan": plain} | {e: partial(ours, e) for e in ("stan", "pymc", "native")}
    header("sampler", "wall, s", "CPU, s", "least ESS", "ESS a CPU second", "times plain Stan's")
    for name, sampler in samplers.items():
        sampler(fit, 4, 1)
        before = cpu_seconds()
        ess, wall = timed(sampler, fit, 500)
        cpu = cpu_seconds() - before
        rates.append(ess / cpu)
        ratio = f"{rates[-1] / rates[0]:,.0f}"
        row(name, f"{wall:.1f}", f"{cpu:.1f}", f"{ess:.0f}", f"{rates[-1]:.3g}", ratio)


if __name__ == "__main__":
    main()
