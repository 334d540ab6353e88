"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from gmfpca.errors import InputError


def as_path(path: Any) -> Path:
    """Return a path argument, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; give a file name, such as 'fit.nc'.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Path, parents: bool = False) -> Iterator[Path]:
    """Yield an empty file beside ``path``, which takes its place if the block succeeds."""
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"{path} is {kind}; give the name of a file to write.")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        if parents:
            target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}); choose a folder that exists and that "
            "you may write to."
        ) from error
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():  # a file of health data may have been made private
            draft.chmod(target.stat().st_mode & 0o777)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_all(paths: Iterable[Path]) -> Iterator[list[Path]]:
    """Yield a draft for each path, in folders that are made; none counts unless all succeed."""
    with ExitStack() as stack:
        yield [stack.enter_context(replacing(path, parents=True)) for path in paths]
