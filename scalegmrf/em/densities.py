"""A fitted mixture in the form that scores rows fastest."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.em.incomplete_rows import Conditionals
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.quadratic_forms import Scorer
from scalegmrf.em.responsibilities import NEGLIGIBLE, Candidates, Responsibilities, candidates
from scalegmrf.em.tied_scoring import TiedScorer


@dataclass(frozen=True)
class Density:
    """Shares rows among the components. They may hold NaN if it has ``conditionals``."""

    scorer: Scorer | TiedScorer
    means: np.ndarray
    conditionals: Conditionals | None = None

    @classmethod
    def of(cls, parameters: Parameters, *, allow_nan: bool = False) -> Self:
        scorer = TiedScorer.of(parameters, parameters.log_peaks) or Scorer.of(parameters)
        if not allow_nan:
            return cls(scorer, parameters.means)
        untied = scorer if isinstance(scorer, Scorer) else Scorer.of(parameters)
        return cls(scorer, parameters.means, Conditionals.of(parameters, untied.exact))

    def responsibilities(self, X: np.ndarray, negligible: float = NEGLIGIBLE) -> Responsibilities:
        """For the rows of a C-contiguous float (m, n) block. ``negligible=0`` drops nothing."""
        if self.conditionals is None or not (lacking := np.isnan(X).any(axis=1)).any():
            return self._candidates(X, negligible).share(len(X), negligible)
        pieces = self.conditionals.pieces(X, np.flatnonzero(lacking))
        parts = [(rows, every_pair(piece.scores())) for rows, piece in pieces]
        if len(complete := np.flatnonzero(~lacking)):
            parts.append((complete, self._candidates(X[complete], negligible)))
        renumbered = [
            own._replace(members=rows[own.members].astype(np.int32)) for rows, own in parts
        ]
        return Candidates.join(renumbered).share(len(X), negligible)

    def imputed(self, X: np.ndarray, *, with_deviations: bool) -> np.ndarray:
        """(m, 1, n): the rows with conditional means for NaN; or (m, 2, n), with the deviations."""
        assert self.conditionals is not None
        result = np.stack([X, np.zeros_like(X)] if with_deviations else [X], axis=1)
        for rows, piece in self.conditionals.pieces(X, np.flatnonzero(np.isnan(X).any(axis=1))):
            assigned = every_pair(piece.scores()).share(len(rows), NEGLIGIBLE)
            moments = piece.expected(assigned, with_variances=with_deviations)
            moments[1:] **= 0.5
            result[rows] = moments.swapaxes(0, 1)
        return result

    def _candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        if isinstance(self.scorer, TiedScorer):
            return every_pair(self.scorer.scores(X).T)
        return candidates(X, self.scorer, negligible)


def every_pair(scores: np.ndarray) -> Candidates:
    """From all the (K, m) scores."""
    n_components, m = scores.shape
    members = np.tile(np.arange(m, dtype=np.int32), n_components)
    return Candidates(np.arange(n_components + 1) * m, members, scores.ravel())
