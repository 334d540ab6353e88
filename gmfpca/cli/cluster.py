"""Where the work runs."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gmfpca.cli.console import Console
from gmfpca.errors import InputError
from gmfpca.forks import forks_allowed
from gmfpca.numerics.workers import SERIAL_BLAS, Workers

_CONNECT_SECONDS = 10  # a mistyped address should fail soon


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask; run `pip install 'gmfpca[dask]'`.") from error
    if not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--scheduler {address!r} has no port; write it like tcp://HOST:8786.")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"No Dask scheduler answers at --scheduler {address} ({error}); give the address "
            "that `dask scheduler` printed."
        ) from error


@contextmanager
def on_own_cores(arguments: Namespace) -> Iterator[None]:
    """Share the work among this machine's cores by threads and forks, and not by BLAS."""
    workers = Workers(getattr(arguments, "jobs", None))
    has_client = getattr(arguments, "scheduler", None) is not None  # its threads rule out a fork
    with forks_allowed(1 if has_client else workers.n_jobs), SERIAL_BLAS:
        yield


@contextmanager
def running(arguments: Namespace, console: Console) -> Iterator[dict[str, Any]]:
    """Yield the arguments ``n_jobs``, ``progress`` and ``client``, checked."""
    progress = False if arguments.quiet and arguments.progress is None else arguments.progress
    options = {"n_jobs": Workers(arguments.jobs).n_jobs, "progress": progress, "client": None}
    if getattr(arguments, "scheduler", None) is None:
        yield options
        return
    client = _connect(arguments.scheduler)
    try:
        if not client.nthreads():
            console.alert(f"The cluster at {arguments.scheduler} has no worker yet; waiting.")
        yield options | {"client": client}
    finally:
        client.close()
