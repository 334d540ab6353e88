"""How many components each level keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.arguments import per_level, positive_number, whole_number
from gmfpca.decomposition.multilevel import Basis
from gmfpca.numerics.components import Components, sssod
from gmfpca.spelling import option

LEVELS = ("subject", "visit")


@dataclass(frozen=True)
class Selection:
    """The user's rule, with a value of each option for each level."""

    n_components: list[int | None]
    explained: list[float]
    max_sssod: list[float | None]

    @classmethod
    def of(
        cls,
        n_components: Any,
        explained: Any,
        max_sssod: Any,
        names: Sequence[str] = LEVELS,
        usual: float | None = None,
    ) -> "Selection":
        """Check the three options; a level that ``explained`` leaves out gets ``usual``."""
        counts = per_level(n_components, "n_components", names)
        shares = per_level(explained, "explained", names, usual)
        ceilings = per_level(max_sssod, "max_sssod", names)
        return cls(
            [None if n is None else whole_number(n, "n_components") for n in counts],
            [positive_number(share, "explained", 1) for share in shares],
            [None if top is None else positive_number(top, "max_sssod") for top in ceilings],
        )

    @classmethod
    def recorded(cls, settings: Mapping[str, Any]) -> "Selection":
        """Read the rule back from a fit's settings."""
        return cls(settings["n_components"], settings["explained"], settings["max_sssod"])

    def apply(self, every: Basis, grid: np.ndarray, nested: bool, notes: list[str]) -> Basis:
        """Keep the leading subject and visit components; unless ``nested``, there are no visits."""
        kept = self.keep([every.subject, every.visit], LEVELS[: 1 + nested], grid, notes)
        return Basis(kept[0], kept[1] if nested else every.visit)

    def keep(
        self, levels: Sequence[Components], names: Sequence[str], grid: np.ndarray, notes: list[str]
    ) -> list[Components]:
        """Keep each named level's leading components; add to ``notes`` where there are too few."""
        kept = []
        for k, (name, level) in enumerate(zip(names, levels, strict=False)):
            wanted, ceiling = self.n_components[k], self.max_sssod[k]
            chosen = level.leading(wanted, self.explained[k])
            if len(level) < (wanted or 1):
                notes.append(
                    f"The data hold {len(level)} components at the {name} level"
                    + (f", fewer than the {wanted} asked for; all are returned." if wanted else ".")
                )
            rough = np.flatnonzero(sssod(chosen.functions, grid) > ceiling if ceiling else [])
            if rough.size and rough[0] == 0:
                notes.append(
                    f"The first {name} component exceeds {option('max_sssod')}; it is kept alone."
                )
            kept.append(chosen.leading(max(int(rough[0]), 1), 1) if rough.size else chosen)
        return kept
