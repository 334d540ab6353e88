"""The full NHANES sample: the command line, `mfpca`, joint sampling and the survey design."""

import argparse
import sys
import tempfile

import numpy as np
from common import compile_kernels, measured, peak_gigabytes, shared, timed

import gmfpca

DATA = shared("data/nhanes_counts.csv.gz")
FLAGS = (
    "--family binomial --subject SEQN --visit weekday --threshold 100 --bin-width 30 --periodic "
    "--visit-effects --components 10 10"
)
OPTIONS = {"bin_width": 30, "periodic": True, "visit_effects": True, "n_components": 10}


def command(out: str, *flags: str) -> None:
    """Time the whole command: reading, fitting, saving and the report."""
    compile_kernels()
    cost = measured(
        sys.executable, "-m", "gmfpca", "fit", DATA, *FLAGS.split(), *flags, "--out", out, "-q"
    )
    scores = gmfpca.load(f"{out}/fit.nc").levels["subject"].scores
    finite = np.isfinite(scores).all(axis=1).sum()
    print(
        "gmfpca fit: {:.1f} s, {:.2f} GB, {:.2f} cores;".format(*cost),
        f"{finite} subjects with finite scores",
    )


def paper(out: str) -> None:
    """Time the same command by the paper's method."""
    command(out, "--no-calibrate", "--no-refine")


def mfpca(_: str) -> None:
    """Time `mfpca` of log(1 + count); the memory includes reading."""
    compile_kernels("gaussian")
    curves = gmfpca.read_curves(DATA, "SEQN", "weekday")
    curves = curves.with_values(np.log1p(curves.values))
    fit, seconds = timed(gmfpca.mfpca, curves, visit_effects=True)
    print(f"mfpca: {seconds:.1f} s, {peak_gigabytes():.2f} GB; {dict(fit.levels)}")


def _sampled(engine: str, fit: gmfpca.Fit) -> None:
    fit, seconds = timed(gmfpca.sample, fit, engine=engine, chains=2, draws=500, seed=1)
    found = {key: fit.diagnostics["sampler"][key] for key in ("max_rhat", "min_ess", "divergences")}
    print(f"{engine}: {seconds:.0f} s, {peak_gigabytes():.2f} GB; {found}")


def sample(out: str) -> None:
    """Time 2 chains of 500 draws, from the fit that `command` left in the folder."""
    gmfpca.sample(compile_kernels(), draws=4, tune=1)
    _sampled("native", gmfpca.load(f"{out}/fit.nc"))


def engines(_: str) -> None:
    """Time 2 chains of 500 draws from each engine, for the first 200 subjects."""
    curves = gmfpca.read_curves(DATA, "SEQN", "weekday")
    curves = curves[curves.subject.isin(curves.subject.unique()[:200])].threshold(100)
    fit = gmfpca.fit(curves, "binomial", **OPTIONS)
    for engine in ("native", "stan", "pymc"):
        gmfpca.sample(fit, engine=engine, chains=2, draws=4, tune=1)
        _sampled(engine, fit)


def survey(_: str) -> None:
    """Time the command's model with the survey design and without it, twice each in turn."""
    compile_kernels()
    curves = gmfpca.read_curves(DATA, "SEQN", "weekday").threshold(100)
    curves = curves.join(gmfpca.read_table(shared("data/nhanes_subjects.csv.gz")))
    designs = {"plain": None, "weighted": gmfpca.Survey("WTMEC2YR", "SDMVSTRA", "SDMVPSU")}
    least = dict.fromkeys(designs, np.inf)
    for name in 2 * list(designs):
        fit, seconds = timed(gmfpca.fit, curves, "binomial", survey=designs[name], **OPTIONS)
        least[name] = min(least[name], seconds)
        print(f"{name}: {seconds:.1f} s, {fit.diagnostics['refinement']['tried']} rounds")
    print(f"The weighted fit costs {least['weighted'] / least['plain']:.2f} times the plain one.")


def main() -> None:
    """Run the parts in order; `mfpca` comes first, so that the peak memory is its own."""
    parts = {part.__name__: part for part in (mfpca, paper, command, sample, engines, survey)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", help="keep the command's results in this folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            parts[name](arguments.out or folder)


if __name__ == "__main__":
    main()
