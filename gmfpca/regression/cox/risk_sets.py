"""Who is at risk at each event, and sums over those sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse


def _indicator(group: np.ndarray, chosen: np.ndarray, n_groups: int) -> sparse.csr_array:
    """Return the groups x rows matrix that adds up the chosen rows of each group."""
    rows = np.flatnonzero(chosen)
    return sparse.csr_array((np.ones(len(rows)), (group[rows], rows)), (n_groups, len(group)))


def latest_moment(
    moment_stratum: np.ndarray, moment_time: np.ndarray, stratum: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """Return the last of the sorted moments in each stratum up to each time; -1 if none."""
    # Complex numbers sort by their real part, and then by their imaginary part.
    last = np.searchsorted(moment_stratum + 1j * moment_time, stratum + 1j * time, "right") - 1
    return np.where(moment_stratum[last] == stratum, last, -1)


@dataclass(frozen=True)
class RiskSets:
    """The subjects' follow-up. A *moment* is a time at which a stratum has events.

    Events stand in the order of their moments. Under Efron's rule, the k-th of d tied events
    (from 0) sees those d subjects with weight 1 - k / d; under Breslow's, in full.
    """

    time: np.ndarray
    event: np.ndarray
    ties: str
    stratum: np.ndarray  # numbered from 0
    weight: np.ndarray  # positive; they sum to Kish's effective number of subjects

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        event: np.ndarray,
        ties: str = "efron",
        stratum: np.ndarray | None = None,
        weight: np.ndarray | None = None,
    ) -> "RiskSets":
        """Build the sets; by default there is one stratum, and subjects count equally."""
        stratum = np.zeros(len(time), np.int64) if stratum is None else stratum
        weight = np.ones(len(time)) if weight is None else weight
        return cls(time, event, ties, stratum, weight)

    def select(self, rows: np.ndarray) -> "RiskSets":
        """Return the risk sets of some of the subjects."""
        return RiskSets(
            self.time[rows], self.event[rows], self.ties, self.stratum[rows], self.weight[rows]
        )

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each moment's stratum, time and number of events."""
        keys, tied = np.unique((self.stratum + 1j * self.time)[self.event], return_counts=True)
        return keys.real.astype(np.int64), keys.imag.copy(), tied

    @cached_property
    def _last(self) -> np.ndarray:
        return latest_moment(*self.moments[:2], self.stratum, self.time)

    @cached_property
    def _leaving(self) -> sparse.csr_array:
        return _indicator(self._last, self._last >= 0, len(self.moments[0]))

    @cached_property
    def _failing(self) -> sparse.csr_array:
        return _indicator(self._last, self.event, len(self.moments[0]))

    @cached_property
    def _moment_of_event(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.moments[0])), self.moments[2])

    @cached_property
    def _first_event(self) -> np.ndarray:
        return np.cumsum(self.moments[2]) - self.moments[2]

    @cached_property
    def _gone(self) -> np.ndarray:
        moment = self._moment_of_event
        rank = np.arange(len(moment)) - self._first_event[moment]
        return (rank / self.moments[2][moment] * (self.ties == "efron"))[:, None]

    @cached_property
    def event_weight(self) -> np.ndarray:
        """Events x 1: the mean weight of the subjects who fail at each event's moment."""
        return (self._failing @ self.weight / self.moments[2])[self._moment_of_event, None]

    @property
    def ever_at_risk(self) -> np.ndarray:
        """Which subjects are in some event's risk set."""
        return self._last >= 0

    def within_strata(self, columns: np.ndarray) -> np.ndarray:
        """Subtract from subjects x columns the mean of each subject's stratum."""
        members = _indicator(self.stratum, self.stratum >= 0, self.stratum.max() + 1)
        return columns - (members @ columns)[self.stratum] / members.sum(axis=1)[self.stratum, None]

    def accumulate(self, by_moment: np.ndarray, direction: int = 1) -> np.ndarray:
        """Return running sums within each stratum, forward or (-1) backward in time."""
        stratum, ordered = self.moments[0][::direction], by_moment[::direction]
        if stratum[0] == stratum[-1]:
            return np.cumsum(ordered, axis=0)[::direction]
        return pd.DataFrame(ordered).groupby(stratum).cumsum().to_numpy()[::direction]

    def sums(self, by_subject: np.ndarray) -> np.ndarray:
        """Add up subjects x columns over each event's risk set, giving events x columns."""
        at_risk = self.accumulate(self._leaving @ by_subject, -1)
        failing = self._failing @ by_subject
        return at_risk[self._moment_of_event] - self._gone * failing[self._moment_of_event]

    def spread(self, by_event: np.ndarray) -> np.ndarray:
        """Add up events x columns over the risk sets that hold each subject: `sums` transposed."""
        so_far = self.accumulate(self.by_moment(by_event))
        return self._leaving.T @ so_far - self._failing.T @ self.by_moment(self._gone * by_event)

    def by_moment(self, by_event: np.ndarray) -> np.ndarray:
        """Add up the rows of tied events."""
        return np.add.reduceat(by_event, self._first_event, axis=0)

    def at_own_event(self, by_event: np.ndarray) -> np.ndarray:
        """Give each subject who fails the mean row of its moment, and the others zero."""
        return self._failing.T @ (self.by_moment(by_event) / self.moments[2][:, None])
