"""The response distributions: a file each, which defines ``FAMILY``."""

from importlib import import_module
from typing import TYPE_CHECKING

from gmfpca.errors import InputError
from gmfpca.spelling import option

if TYPE_CHECKING:
    from gmfpca.families.record import Family

# Only names here, so that the command line can list them without loading NumPy.
NAMES = ("binomial", "poisson", "negative_binomial", "gaussian", "ordinal", "quasi_poisson")


def get_family(name: str) -> "Family":
    """Look a family up by name."""
    if not isinstance(name, str) or name not in NAMES:
        raise InputError(f"{option('family', name)} is unknown; choose one of {', '.join(NAMES)}.")
    return import_module(f"{__name__}.{name}").FAMILY
