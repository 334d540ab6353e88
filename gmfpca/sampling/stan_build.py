"""Finding CmdStan, and compiling a Stan program once for each user."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gmfpca.errors import InputError
from gmfpca.spelling import option

_PACKAGE = Path(__file__).resolve().parents[1]


def program_path() -> Path:
    """Return the Stan program: inside the package once installed, beside it in a checkout."""
    installed = _PACKAGE / "stan" / "scores.stan"
    return installed if installed.exists() else _PACKAGE.parent / "stan" / "scores.stan"


def find_cmdstan() -> str:
    """Return CmdStan's folder, or say how to install it."""
    import cmdstanpy

    try:
        return str(cmdstanpy.cmdstan_path())
    except ValueError as error:
        given = f" in {os.environ['CMDSTAN']}" if os.environ.get("CMDSTAN") else ""
        raise InputError(
            f"{option('engine', 'stan')} needs CmdStan, which was not found{given}. "
            "Install it with `install_cmdstan` or `conda install -c conda-forge cmdstan`, or set "
            f"the CMDSTAN variable to its folder; {option('engine', 'native')} needs nothing."
        ) from error


def interruptible(work: Callable[[], Any], folder: str) -> Any:
    """Run CmdStanPy so that Ctrl-C ends its processes in ``folder``, which it would wait for."""
    import psutil

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            while not running.done():
                wait([running], timeout=0.2)  # Windows cannot interrupt an endless wait
            return running.result()
        finally:
            while not running.done():
                for child in psutil.Process().children():
                    with suppress(psutil.NoSuchProcess):  # it ended by itself
                        if any(Path(folder).name in argument for argument in child.cmdline()):
                            for process in (child, *child.children(recursive=True)):
                                process.terminate()
                wait([running], timeout=0.05)


def _compile(source: Path, executable: Path) -> None:
    import cmdstanpy
    from filelock import FileLock

    cache = executable.parent
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # One lock for all programs: they share object files inside CmdStan.
        lock = FileLock(cache / "compile.lock").acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {cache}; set GMFPCA_CACHE_DIR to another folder."
        ) from error
    with lock, tempfile.TemporaryDirectory(dir=cache) as folder:
        if not executable.exists():  # another process may have built it meanwhile
            copy, options = shutil.copy(source, folder), {"STAN_THREADS": True}
            build = partial(cmdstanpy.compile_stan_file, copy, cpp_options=options)
            os.replace(interruptible(build, folder), executable)  # complete, or absent


def compiled_program(source: Path) -> Path:
    """Return the threaded executable, compiling it unless this user's cache has it."""
    import cmdstanpy
    from platformdirs import user_cache_path

    version = f"{find_cmdstan()} {cmdstanpy.cmdstan_version()}"
    key = hashlib.sha256(source.read_bytes() + version.encode()).hexdigest()[:16]
    cache = Path(os.environ.get("GMFPCA_CACHE_DIR") or user_cache_path("gmfpca")).resolve()
    executable = cache / f"{source.stem}-{key}{'.exe' if os.name == 'nt' else ''}"
    if not executable.exists():
        _compile(source, executable)
    return executable
