"""Running NUTS on a PyMC model: nutpie's or PyMC's own, safely in any script."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from importlib.util import find_spec
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any

import numpy as np
from packaging.version import Version

from gmfpca.errors import warn
from gmfpca.sampling.external import silenced
from gmfpca.sampling.target import Run

_LEAST_NUTPIE, _LEAST_FOR_PYMC_6 = Version("0.16"), Version("0.16.10")
_STARTING = threading.Lock()


class _Interrupted(BaseException):
    """Ctrl-C, under a name that PyMC does not catch."""


@contextmanager
def _whole_interrupts() -> Iterator[None]:
    """Make Ctrl-C end the run; PyMC would return what it has, or go on to the next chain."""
    parent, pressed = os.getpid(), threading.Event()

    def interrupt(*_: object) -> None:
        pressed.set()
        raise _Interrupted if os.getpid() == parent else KeyboardInterrupt

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except (_Interrupted, Exception):
        if pressed.is_set():  # compiled code passes it on as another error
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _ScriptlessProcess(SpawnProcess):
    """A spawned process would run the user's script again, and so wait for chains of its own."""

    def start(self) -> None:
        with _STARTING:
            script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                super().start()
            finally:
                sys.modules["__main__"] = script


class _ScriptlessContext(SpawnContext):
    Process = _ScriptlessProcess  # type: ignore[assignment]


def _process_context() -> Any:
    """Fork where that is the platform's way, and otherwise spawn without the script."""
    usual = multiprocessing.get_start_method(allow_none=True)
    forks = (usual or multiprocessing.get_all_start_methods()[0]) == "fork"
    return multiprocessing.get_context("fork") if forks else _ScriptlessContext()


def _nutpie_suits(run: Run) -> bool:
    """Tell whether nutpie can serve: it needs a warm-up, and a release made for this PyMC."""
    if run.tune == 0 or not find_spec("nutpie"):
        return False
    least = _LEAST_NUTPIE if Version(version("pymc")).major < 6 else _LEAST_FOR_PYMC_6
    if Version(version("nutpie")) >= least:
        return True
    warn(
        f"nutpie {version('nutpie')} is too old for PyMC {version('pymc')}, so PyMC's own, slower "
        "NUTS is used; run `pip install -U nutpie`."
    )
    return False


def _by_nutpie(model: Any, start: dict[str, np.ndarray], run: Run, cores: int, bars: bool) -> Any:
    """Call nutpie itself, since PyMC 5 passes it neither the cores nor the start."""
    import nutpie

    return nutpie.sample(
        nutpie.compile_pymc_model(model, initial_points=start),
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=cores,
        seed=run.integer_seed,
        save_warmup=False,
        progress_bar=bars,
    )


def _by_pymc(model: Any, start: dict[str, np.ndarray], run: Run, cores: int, bars: bool) -> Any:
    import pymc as pm

    return pm.sample(
        run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=cores,
        blas_cores=cores,
        mp_ctx=_process_context(),
        random_seed=run.integer_seed,
        initvals=start,
        nuts_sampler="pymc",
        progressbar=bars,
        compute_convergence_checks=False,
        model=model,
    )


def run_nuts(model: Any, start: dict[str, np.ndarray], run: Run, cores: int, bars: bool) -> Any:
    """Return the draws as ArviZ holds them."""
    sampler = _by_nutpie if _nutpie_suits(run) else _by_pymc
    with silenced(logging.getLogger("pymc")), warnings.catch_warnings(), _whole_interrupts():
        # The model's products are thin, so they do not miss a linked BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        idata = sampler(model, start, run, cores, bars)
    sizes = idata.posterior.sizes
    if (sizes["chain"], sizes["draw"]) != (run.chains, run.draws):
        raise KeyboardInterrupt  # one that reached the sampler under the caller's signal handler
    return idata
