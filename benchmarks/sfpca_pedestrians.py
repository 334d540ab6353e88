"""Time and memory of `sfpca` on Auckland's pedestrian counts: 21 sensors crossed with dates."""

import resource
import runpy
import time
from pathlib import Path

import gmfpca


def main() -> None:
    """Fit the example's model once."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "pedestrians_crossed.py"))
    curves, sfpca = example["pedestrian_curves"](), gmfpca.sfpca
    start, cpu = time.perf_counter(), time.process_time()
    fit = sfpca(curves, "sensor + date")
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{fit}\n{seconds:.1f} s ({cpu:.1f} s of CPU), peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()
