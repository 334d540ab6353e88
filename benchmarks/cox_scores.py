"""What the scores of NHANES' binary days add to age and gender in predicting death."""

import argparse
import sys
from pathlib import Path

import gmfpca

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "nhanes_active_50plus.csv.gz"


def main() -> None:
    """Print the four models, and their measures in and out of sample."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    jobs = parser.parse_args().jobs
    if not DATA.exists():
        sys.exit(f"This benchmark needs {DATA}, which is absent.")
    curves = gmfpca.read_curves(DATA, subject="SEQN", visit="day")
    fit = gmfpca.fit(curves, "binomial", bin_width=30, periodic=True, n_components=6, n_jobs=jobs)
    comparison = gmfpca.score_cox(fit, "permth_exm", "mortstat", "age + gender").compare()
    print(comparison, comparison.measures.round(4).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
