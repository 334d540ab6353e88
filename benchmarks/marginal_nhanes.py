"""Time and memory of `marginal` on NHANES log counts by age and BMI, at all 1,440 minutes."""

import argparse
import resource
import runpy
import time
from pathlib import Path

import gmfpca

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def main() -> None:
    """Fit the example's model once."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    n_jobs = parser.parse_args().jobs
    if not DATA.is_dir():
        raise SystemExit("The NHANES files are expected in ../shared/data, which is absent.")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "marginal_age.py"))
    curves = example["nhanes_days"](DATA / "nhanes_counts.csv.gz", DATA / "nhanes_subjects.csv.gz")
    start, cpu = time.perf_counter(), time.process_time()
    result = gmfpca.marginal(curves, "age", "BMI", periodic=True, n_jobs=n_jobs)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{result.summary()}\n{seconds:.1f} s ({cpu:.1f} s of CPU), peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()
