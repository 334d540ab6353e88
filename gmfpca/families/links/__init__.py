"""The binomial family's other links: a file each, which defines ``FAMILY``."""

from pkgutil import iter_modules

LINKS = tuple(module.name for module in iter_modules(__path__))
