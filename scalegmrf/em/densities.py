"""A fitted mixture in the form that scores rows fastest."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.em.panels import Scorer
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.responsibilities import NEGLIGIBLE, Candidates, Responsibilities, candidates
from scalegmrf.em.tied import TiedScorer


@dataclass(frozen=True)
class Density:
    """Shares rows among the components."""

    scorer: Scorer | TiedScorer
    means: np.ndarray

    @classmethod
    def of(cls, parameters: Parameters) -> Self:
        tied = TiedScorer.of(parameters, parameters.log_peaks)
        return cls(tied or Scorer.of(parameters), parameters.means)

    def responsibilities(self, X: np.ndarray, negligible: float = NEGLIGIBLE) -> Responsibilities:
        """For the rows of a C-contiguous float (m, n) block. ``negligible=0`` drops nothing."""
        return self._candidates(X, negligible).share(len(X), negligible)

    def _candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        if isinstance(self.scorer, TiedScorer):
            return every_pair(self.scorer.scores(X).T)
        return candidates(X, self.scorer, negligible)


def every_pair(scores: np.ndarray) -> Candidates:
    """From all the (K, m) scores."""
    n_components, m = scores.shape
    members = np.tile(np.arange(m, dtype=np.int32), n_components)
    return Candidates(np.arange(n_components + 1) * m, members, scores.ravel())
