"""How many components each level keeps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.arguments import per_level, positive_number, whole_number
from gmfpca.decomposition.multilevel import Basis
from gmfpca.numerics.components import sssod

LEVELS = ("subject", "visit")


@dataclass(frozen=True)
class Selection:
    """The user's rule, as a (subject, visit) pair of each option."""

    n_components: list[int | None]
    explained: list[float]
    max_sssod: list[float | None]

    @classmethod
    def of(cls, n_components: Any, explained: Any, max_sssod: Any) -> "Selection":
        """Check the three options."""
        counts, ceilings = (
            per_level(n_components, "n_components"),
            per_level(max_sssod, "max_sssod"),
        )
        return cls(
            [None if n is None else whole_number(n, "n_components") for n in counts],
            [positive_number(share, "explained", 1) for share in per_level(explained, "explained")],
            [None if top is None else positive_number(top, "max_sssod") for top in ceilings],
        )

    @classmethod
    def recorded(cls, settings: Mapping[str, Any]) -> "Selection":
        """Read the rule back from a fit's settings."""
        return cls(settings["n_components"], settings["explained"], settings["max_sssod"])

    def apply(self, every: Basis, grid: np.ndarray, nested: bool, notes: list[str]) -> Basis:
        """Keep each level's leading components; add to ``notes`` where there are too few."""
        kept = []
        for k, (name, level) in enumerate(zip(LEVELS, (every.subject, every.visit), strict=True)):
            wanted, ceiling = self.n_components[k], self.max_sssod[k]
            chosen = level.leading(wanted, self.explained[k])
            if (nested or not k) and len(level) < (wanted or 1):
                notes.append(
                    f"The data hold {len(level)} components at the {name} level"
                    + (f", fewer than the {wanted} asked for; all are returned." if wanted else ".")
                )
            rough = np.flatnonzero(sssod(chosen.functions, grid) > (ceiling or np.inf))
            if rough.size and rough[0] == 0:
                notes.append(f"The first {name} component exceeds max_sssod; it is kept alone.")
            kept.append(chosen.leading(max(int(rough[0]), 1), 1) if rough.size else chosen)
        return Basis(*kept)
