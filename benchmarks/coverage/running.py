"""Replicates on worker processes. Nothing here imports gmfpca before its checkout is chosen."""

import importlib
import multiprocessing
import os
import pkgutil
import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.coverage import methods
from benchmarks.coverage.outcomes import Outcome, Setting


def settings() -> dict[tuple[str, str], Setting]:
    """Return every setting, by its method and name."""
    names = [module.name for module in pkgutil.iter_modules(methods.__path__)]
    return {(name, setting.name): setting for name in names for setting in _of_method(name)}


def _of_method(name: str) -> list[Setting]:
    return importlib.import_module(f"{methods.__name__}.{name}").SETTINGS


def _start(checkout: str | None) -> None:
    warnings.simplefilter("ignore")
    if checkout:
        sys.path.insert(0, checkout)


def pool(jobs: int, checkout: str | None = None) -> ProcessPoolExecutor:
    """Start single-threaded workers, which import gmfpca from ``checkout`` if it is given."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start, (checkout,))


def replicate(key: tuple[str, str], number: int) -> dict[str, Outcome]:
    """Run one replicate, seeded by its setting's name and its number."""
    setting = next(setting for setting in _of_method(key[0]) if setting.name == key[1])
    return setting.run(np.random.default_rng([zlib.crc32(key[1].encode()), number]))
