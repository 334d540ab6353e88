"""The result of fitting several outcomes that share their scores."""

import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.results.fit import Fit
from gmfpca.results.level import Level, covariance_root
from gmfpca.results.summary import Summary, convergence_lines, level_sentence

PARTS = (
    "An eigenvalue is the variance of a component's scores, and its share is of the whole variance "
    "of its level. Under each outcome stands the part of the component that lies in it."
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class JointFit:
    """Several outcomes of the same curves, decomposed with one set of scores.

    ``joint[name]`` is an outcome's `Fit`: its mean, its part of each component, its fitted curves
    and their intervals. All of them hold the same curves, in the same order.

    Attributes
    ----------
    outcomes : dict of str to Fit
    """

    outcomes: Mapping[str, Fit]

    def __getitem__(self, name: str) -> Fit:
        return self.outcomes[one_of(name, "outcome", list(self.outcomes))]

    def __iter__(self) -> Iterator[str]:
        return iter(self.outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __repr__(self) -> str:
        first, names = self._first, ", ".join(f"{k}: {self[k].family}" for k in self)
        counts = ", ".join(f"{len(lv.eigenvalues)} {name}" for name, lv in first.levels.items())
        return (
            f"{type(self).__name__}({names}; {len(first.curves):,} curves; components: {counts}"
            f"{'' if self.idata is None else '; sampled'}; {len(self.warnings)} warnings)"
        )

    @property
    def _first(self) -> Fit:
        return next(iter(self.outcomes.values()))

    @cached_property
    def levels(self) -> Mapping[str, Level]:
        """Each level's shared scores and eigenvalues; its functions run over (outcome, grid)."""
        return {name: self._level(name) for name in self._first.levels}

    def _level(self, name: str) -> Level:
        def stacked(frames: Any) -> pd.DataFrame:
            return pd.concat(list(frames), keys=list(self), names=["outcome"])

        parts = [own.levels[name] for own in self.outcomes.values()]
        remainders = [own.remainder for own in parts if own.remainder is not None]
        return replace(
            parts[0],
            eigenfunctions=stacked(own.eigenfunctions for own in parts),
            slopes={term: stacked(own.slopes[term] for own in parts) for term in parts[0].slopes},
            initial_eigenvalues=sum(own.initial_eigenvalues for own in parts),
            retained=self._first.diagnostics["joint"]["retained"][name],
            remainder=np.concatenate(remainders, axis=1) if remainders else None,
            norms=None,
        )

    @property
    def idata(self) -> Any:
        """The draws, after `sample`."""
        return self._first.idata

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every outcome's warnings; those that are not common to all begin with its name."""
        every = [own.warnings for own in self.outcomes.values()]
        found = (
            text if all(text in own for own in every) else f"{name}: {text}"
            for name, texts in zip(self, every, strict=True)
            for text in texts
        )
        return tuple(dict.fromkeys(found))

    def parts(self, level: str = "subject") -> pd.DataFrame:
        """Return component x outcome: the share of each component that lies in each outcome."""
        level = one_of(level, "level", list(self._first.levels))
        found = {
            name: np.asarray(own.levels[level].norms) / unit_of(own) ** 2
            for name, own in self.outcomes.items()
        }
        table = pd.DataFrame(found, self._first.levels[level].eigenvalues.index)
        return table.rename_axis(columns="outcome")

    def correlation(self, a: str, b: str, level: str | None = "subject") -> pd.DataFrame:
        """Return the correlation of two outcomes' random functions, on their link scales.

        Parameters
        ----------
        a, b : str
            The outcomes, which may be the same.
        level : str or None
            None adds up all levels. Of a level with slopes it takes the intercept's part.

        Returns
        -------
        DataFrame
            The points of ``a`` x those of ``b``; 0 where either does not vary at that level.
        """
        names = list(self._first.levels)
        names = names if level is None else [one_of(level, "level", names)]
        roots = []
        for fit in (self[a], self[b]):
            root = np.hstack([covariance_root(fit.levels[name])[0] for name in names])
            sd = np.linalg.norm(root, axis=1, keepdims=True)
            roots.append(root / np.where(sd > 0, sd, 1))
        axes = self[a].mean.index.rename(a), self[b].mean.index.rename(b)
        return pd.DataFrame(np.clip(roots[0] @ roots[1].T, -1, 1), *axes)

    def features(self) -> pd.DataFrame:
        """Return a row for each subject, as `Fit.features` does, from the shared scores."""
        return self._first.features()

    def summary(self) -> Summary:
        """Describe the outcomes, the shared components and the warnings as text."""
        curves, diagnostics = self._first.curves, self._first.diagnostics
        lines = [
            f"Joint functional PCA of {len(self)} outcomes: {len(curves):,} curves of "
            f"{curves.subject.nunique():,} subjects"
        ]
        for name, own in self.outcomes.items():
            lines.append(
                f"{name}: {own.family} on {len(own.mean):,} points; variance inflation "
                f"{own.inflation:,.4g}"
            )
        for name, level in self.levels.items():
            lines += ["", f"Level {name}: {level_sentence(level)}"]
            if len(level.eigenvalues):
                shares = pd.concat([level.share, self.parts(name)], axis=1).map("{:.1%}".format)
                table = pd.concat([level.eigenvalues.map("{:.4g}".format), shares], axis=1)
                rows = table.rename_axis(columns=None).reset_index(allow_duplicates=True)
                lines.append(rows.to_string(index=False))
        notes = [PARTS, *convergence_lines(None, _shared(diagnostics))]
        notes += [f"Warning: {text}" for text in self.warnings]
        lines += ["", *(textwrap.fill(note, 100, subsequent_indent="  ") for note in notes)]
        return Summary("\n".join(lines))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CompositeFit(JointFit):
    """A joint fit of the parts into which a family splits one outcome's ``curves``."""

    family: ClassVar[str]
    curves: Curves

    @classmethod
    def split(cls, curves: Curves, known: Any = None) -> tuple[dict[str, Curves], dict[str, str]]:
        """Return the outcomes and their families; ``known`` is the fit that will score them."""
        raise NotImplementedError

    def fitted(self, rows: Any = None) -> np.ndarray:
        """Return the posterior mean of each cell's expected value, missing cells included."""
        raise NotImplementedError

    def merged(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        """Undo `split`, for the outcomes' values."""
        raise NotImplementedError


def _shared(diagnostics: Mapping[str, Any]) -> dict[str, Any]:
    return {key: diagnostics.get(key) for key in ("global_model", "sampler")}


AnyFit = TypeVar("AnyFit", bound=Fit | JointFit)


def fits_of(fit: Fit | JointFit) -> list[Fit]:
    """Return each outcome's fit; a plain fit has one outcome."""
    return list(fit.outcomes.values()) if isinstance(fit, JointFit) else [fit]


def with_fits(fit: AnyFit, fits: Sequence[Fit]) -> AnyFit:
    """Undo `fits_of`, with other fits."""
    if isinstance(fit, JointFit):
        return replace(fit, outcomes=dict(zip(fit.outcomes, fits, strict=True)))  # type: ignore
    return fits[0]  # type: ignore[return-value]


def map_fits(fit: AnyFit, change: Callable[[Fit], Fit]) -> AnyFit:
    """Change each outcome's fit."""
    return with_fits(fit, [change(own) for own in fits_of(fit)])


def unit_of(fit: Fit) -> float:
    """Return what an outcome's part of a component is divided by, in the component's norm."""
    return fit.diagnostics.get("joint", {}).get("unit", 1.0)


def check_is_one(fit: Any, action: str) -> None:
    """Refuse a joint fit, for an action on one outcome."""
    if isinstance(fit, JointFit):
        raise InputError(
            f"{action} takes one outcome, and this fit has {list(fit)}; give one, as "
            f"fit[{next(iter(fit))!r}]."
        )


def check_is_whole(fit: Any, action: str, remedy: str = "give the whole fit") -> None:
    """Refuse one outcome of a joint fit, for an action whose result rests on them all."""
    if isinstance(fit, Fit) and "joint" in fit.diagnostics:
        raise InputError(
            f"{action} cannot take one outcome of a joint fit, whose scores rest on the other "
            f"outcomes too; {remedy}."
        )
