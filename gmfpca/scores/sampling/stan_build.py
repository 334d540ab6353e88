"""Finding CmdStan, and compiling a Stan program once for each user."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from gmfpca.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[2]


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
        raise InputError(
            "engine='stan' needs CmdStan, which was not found. Install it with `python -m "
            "cmdstanpy.install_cmdstan` or `conda install -c conda-forge cmdstan`, or set the "
            f"CMDSTAN variable to its folder; engine='native' needs nothing. ({error})".replace(
                "\n", " "
            )
        ) from error


def compiled_model(source: Path) -> Any:
    """Return the threaded model, compiling it unless this user's cache has it."""
    import cmdstanpy
    from filelock import FileLock
    from platformdirs import user_cache_path

    version = f"{find_cmdstan()} {cmdstanpy.cmdstan_version()}"
    key = hashlib.sha256(source.read_bytes() + version.encode()).hexdigest()[:16]
    cache = Path(os.environ.get("GMFPCA_CACHE_DIR") or user_cache_path("gmfpca"))
    executable = cache / f"{source.stem}-{key}{'.exe' if os.name == 'nt' else ''}"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # One lock for all programs: they share object files inside CmdStan.
        lock = FileLock(cache / "compile.lock").acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {cache}; set GMFPCA_CACHE_DIR to another folder."
        ) from error
    with lock:
        if not executable.exists():
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                copy = shutil.copy(source, folder)
                built = cmdstanpy.CmdStanModel(stan_file=copy, cpp_options={"STAN_THREADS": True})
                os.replace(str(built.exe_file), executable)  # complete, or absent
    return cmdstanpy.CmdStanModel(exe_file=executable)
