"""How many components each level keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.arguments import per_level, positive_number, whole_number
from gmfpca.limits import check_limit
from gmfpca.numerics.components import Components, sssod
from gmfpca.spelling import option

PAPERS_SHARE = 0.95  # of step 3's variance, which the main paper keeps
_FIRST_COMPONENTS = 3  # of an open level: step 3 is reliable for the leading few


def _roughness(level: Components, grid: np.ndarray) -> np.ndarray:
    """Return each component's SSSOD, added up over its terms."""
    by_term = np.hsplit(level.functions, level.functions.shape[1] // len(grid))
    return np.sum([sssod(own, grid) for own in by_term], axis=0)


@dataclass(frozen=True)
class Selection:
    """The user's rule, with a value of each option for each level."""

    n_components: list[int | None]
    explained: list[float | None]  # None leaves a level open
    max_sssod: list[float | None]

    @classmethod
    def of(
        cls,
        n_components: Any,
        explained: Any,
        max_sssod: Any,
        names: Sequence[str],
        usual: float = PAPERS_SHARE,
        refined: bool = False,
    ) -> "Selection":
        """Check the three options; ``explained`` is ``usual`` where it is left out.

        A level of a ``refined`` fit that has none of the three is left open.
        """

        def checked(value: Any, name: str, check: Any, *limit: float) -> list[Any]:
            values = per_level(value, name, names)
            return [None if each is None else check(each, name, *limit) for each in values]

        counts = checked(n_components, "n_components", whole_number)
        shares = checked(explained, "explained", positive_number, 1)
        ceilings = checked(max_sssod, "max_sssod", positive_number)
        for k, rules in enumerate(zip(counts, shares, ceilings, strict=True)):
            if any(rules) or not refined:
                shares[k] = shares[k] or usual
        return cls(counts, shares, ceilings)

    @property
    def open_levels(self) -> list[bool]:
        """Whether each level keeps the components that refinement finds the data to support."""
        return [share is None for share in self.explained]

    @property
    def rests_on_step_3(self) -> bool:
        """Whether step 3's variances or roughness set the number of components at any level."""
        shares = zip(self.explained, self.n_components, strict=True)
        return any(self.max_sssod) or any(share and not count for share, count in shares)

    @classmethod
    def recorded(cls, settings: Mapping[str, Any]) -> "Selection":
        """Read the rule back from a fit's settings."""
        return cls(settings["n_components"], settings["explained"], settings["max_sssod"])

    def keep(
        self, levels: Sequence[Components], names: Sequence[str], grid: np.ndarray, notes: list[str]
    ) -> list[Components]:
        """Keep each named level's leading components; add to ``notes`` where there are too few."""
        kept = []
        for k, (name, level) in enumerate(zip(names, levels, strict=False)):
            wanted, ceiling = self.n_components[k], self.max_sssod[k]
            check_limit("n_components", wanted or 0, room=len(level))
            chosen = level.leading(wanted, self.explained[k] or PAPERS_SHARE)
            if self.open_levels[k]:
                kept.append(chosen.leading(_FIRST_COMPONENTS, 1))
                continue
            if len(level) < (wanted or 1):
                notes.append(
                    f"The data hold {len(level)} components at the {name} level"
                    + (f", fewer than the {wanted} asked for; all are returned." if wanted else ".")
                )
            rough = np.flatnonzero(_roughness(chosen, grid) > ceiling if ceiling else [])
            if rough.size and rough[0] == 0:
                notes.append(
                    f"The first {name} component exceeds {option('max_sssod')}; it is kept alone."
                )
            kept.append(chosen.leading(max(int(rough[0]), 1), 1) if rough.size else chosen)
        return kept
