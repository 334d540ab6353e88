"""`fit` beside what R offers for the same curves: time, memory and held-out loss, in one run.

Run it as ``python -m benchmarks.peers``. It needs Rscript with mgcv, glmmTMB and refund.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import gmfpca
from benchmarks.common import compile_kernels, header, measured, peak_gigabytes, row, shared, timed
from benchmarks.truths import cell_loss, pedestrians

PEERS = ("bam", "glmmTMB", "refund")
FORMULAS = {
    "two": "(1 | subject)",
    "nested": "(1 | subject/group)",
    "crossed": "(1 | subject) + (1 | group)",
}


def study(design: str) -> tuple[gmfpca.Curves, str]:
    """Return real curves, few enough for the peers, with their ``group``; and their family."""
    if design == "crossed":
        curves, family = pedestrians("2023-05-01", "2023-05-10"), "poisson"
        group = curves.visit.factorize()[0]
    elif design == "nested":
        curves = gmfpca.read_curves(shared("data/lick.csv.gz"), "id", ["session", "trial"])[::10]
        group, family = curves.table["session"].to_numpy(), "binomial"
    else:
        days = gmfpca.read_curves(shared("data/nhanes_active_50plus.csv.gz"), "SEQN", "day")[:200]
        minutes = days.values[:, 480:1200:15]
        curves, group, family = gmfpca.Curves(minutes, days.subject), np.zeros(200), "binomial"
    subject = curves.subject.factorize()[0]
    return gmfpca.Curves(curves.values, subject, covariates={"group": group}), family


def with_gaps(curves: gmfpca.Curves) -> gmfpca.Curves:
    """Hide a quarter of each curve, in one stretch."""
    rng, (n_curves, n_points) = np.random.default_rng(1), curves.values.shape
    after = (np.arange(n_points) - rng.integers(n_points, size=(n_curves, 1))) % n_points
    return curves.mask(after < n_points // 4)


def ours(design: str, folder: Path) -> None:
    """Fit the saved curves, and write what the R script does."""
    curves, family = gmfpca.load(folder / "curves.nc"), (folder / "family").read_text()
    compile_kernels(family)
    fit, seconds = timed(gmfpca.fit, curves, family, formula=FORMULAS[design])
    np.savetxt(folder / "result.txt", np.append([seconds, peak_gigabytes()], fit.fitted()))


def compare(design: str, folder: Path, limit: int) -> None:
    """Print a row for each program; each has a process of its own."""
    curves, family = study(design)
    seen, (n_curves, n_points) = with_gaps(curves), curves.values.shape
    gmfpca.save(seen, folder / "curves.nc")
    (folder / "family").write_text(family)
    labels = seen.table[["subject", "group"]].assign(curve=range(n_curves))
    cells = labels.loc[labels.index.repeat(n_points)]
    times = np.tile(np.linspace(0, 1, n_points), n_curves)
    cells.assign(t=times, y=seen.values.ravel()).to_csv(folder / "cells.csv", index=False)
    hidden = np.isnan(seen.values) & ~np.isnan(curves.values)
    script = Path(__file__).with_suffix(".R")
    commands = {"gmfpca": [sys.executable, "-m", __spec__.name, "--ours", design, folder]}
    for peer in PEERS[: 3 if design == "two" else 2]:  # mfpca.face has two levels
        commands[peer] = ["Rscript", script, peer, design, family, folder]
    for name, command in commands.items():
        label = f"{design}: {n_curves} x {n_points}, {family}", name
        try:
            measured("timeout", str(limit), *command)
        except subprocess.CalledProcessError as error:
            row(*label, f"over {limit}" if error.returncode == 124 else "failed", "", "")
            continue
        seconds, memory, *fitted = np.loadtxt(folder / "result.txt")
        loss = cell_loss(family, curves.values[hidden], np.array(fitted)[hidden.ravel()])
        row(*label, f"{seconds:.1f}", f"{memory:.2f}", f"{loss:.4g}")


def main() -> None:
    """Compare the programs in each design."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=FORMULAS, default=list(FORMULAS))
    parser.add_argument("--limit", type=int, default=600, help="seconds for each program")
    parser.add_argument("--ours", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.ours:
        return ours(given.ours[0], Path(given.ours[1]))
    header("data", "program", "seconds", "GB", "held-out loss")
    for design in given.designs:
        with tempfile.TemporaryDirectory() as folder:
            compare(design, Path(folder), given.limit)


if __name__ == "__main__":
    main()
