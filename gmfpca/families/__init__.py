"""The response distributions: a file each, which defines ``FAMILY``."""

from importlib import import_module
from typing import TYPE_CHECKING

from gmfpca.errors import InputError
from gmfpca.families.links import LINKS
from gmfpca.spelling import option

if TYPE_CHECKING:
    from gmfpca.families.record import Family

# Only names here, so that the command line can list them without loading NumPy.
NAMES = ("binomial", "poisson", "negative_binomial", "gaussian", "ordinal", "quasi_poisson")
COMPOSITES = ("hurdle", "categorical")  # which `fit` splits into outcomes that share their scores


def get_family(name: str, link: str | None = None) -> "Family":
    """Look a family up by name, with its usual link or another."""
    if not isinstance(name, str) or name not in NAMES:
        problem = "serves only a fit of one outcome" if str(name) in COMPOSITES else "is unknown"
        raise InputError(f"{option('family', name)} {problem}; choose one of {', '.join(NAMES)}.")
    family = import_module(f"{__name__}.{name}").FAMILY
    if link is None or (isinstance(link, str) and link == family.link_name):
        return family
    links = (family.link_name, *LINKS) if family.takes_links else (family.link_name,)
    if not isinstance(link, str) or link not in links:
        raise InputError(
            f"{option('link', link)} is no link of {option('family', name)}, which has "
            f"{', '.join(links)}."
        )
    return import_module(f"{__name__}.links.{link}").FAMILY
