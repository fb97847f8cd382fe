"""The E-step of rows that may hold NaN."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scalegmrf.em.e_step.interface import EStep, Offload, Request, Summary
from scalegmrf.em.missing.incomplete_rows import Conditionals, IncompleteRows
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import (
    NEGLIGIBLE,
    Candidates,
    Responsibilities,
    every_pair,
)


@dataclass(frozen=True)
class IncompleteEStep(EStep):
    """Hands a block's complete rows to ``complete``, and works on the others on the CPU."""

    complete: EStep
    conditionals: Conditionals

    @property
    def means(self) -> np.ndarray:
        return self.conditionals.forms.centres

    @property
    def scorer(self) -> Scorer | None:
        return self.complete.scorer

    def candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        if not (lacking := np.isnan(X).any(axis=1)).any():
            return self.complete.candidates(X, negligible)
        pieces = self.conditionals.pieces(X, np.flatnonzero(lacking))
        parts = [(rows, every_pair(piece.scores())) for rows, piece in pieces]
        if len(complete := np.flatnonzero(~lacking)):
            parts.append((complete, self.complete.candidates(X[complete], negligible)))
        return Candidates.join(
            [own._replace(members=rows[own.members].astype(np.int32)) for rows, own in parts]
        )

    def summarise(
        self, X: np.ndarray, weights: np.ndarray, request: Request, offload: Offload | None = None
    ) -> Summary:
        whole, lacking = self._parted(X, weights)
        summary = self.complete.summarise(*whole, request, offload)
        statistics = summary.statistics
        for rows, piece, assigned in self._shared(X, lacking, request.negligible):
            statistics += piece.summarise(weights[rows], assigned, request.pattern)
        return replace(summary, statistics=statistics)

    def log_likelihood(self, X: np.ndarray, weights: np.ndarray, request: Request) -> float:
        whole, lacking = self._parted(X, weights)
        total = self.complete.log_likelihood(*whole, request)
        for rows, _, assigned in self._shared(X, lacking, request.negligible):
            total += float(weights[rows] @ assigned.log_densities)
        return total

    def imputed(self, X: np.ndarray, *, with_deviations: bool) -> np.ndarray:
        """(m, 1, n): the rows with conditional means for NaN; or (m, 2, n), with the deviations."""
        result = np.stack([X, np.zeros_like(X)] if with_deviations else [X], axis=1)
        lacking = np.flatnonzero(np.isnan(X).any(axis=1))
        for rows, piece, assigned in self._shared(X, lacking, NEGLIGIBLE):
            moments = piece.expected(assigned, with_variances=with_deviations)
            moments[1:] **= 0.5
            result[rows] = moments.swapaxes(0, 1)
        return result

    def _shared(
        self, X: np.ndarray, lacking: np.ndarray, negligible: float
    ) -> Iterator[tuple[np.ndarray, IncompleteRows, Responsibilities]]:
        """The numbered rows, a few at a time, each few with their numbers and their shares."""
        for rows, piece in self.conditionals.pieces(X, lacking):
            yield rows, piece, every_pair(piece.scores()).share(len(rows), negligible)

    def _parted(
        self, X: np.ndarray, weights: np.ndarray
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The complete rows and their weights; and the numbers of the others that have weight."""
        is_lacking = np.isnan(X).any(axis=1)
        whole = X[~is_lacking], weights[~is_lacking]
        if is_lacking.all():  # a block cannot be empty, so it gets a row that weighs nothing
            whole = self.means[:1].copy(), np.zeros(1)
        return whole, np.flatnonzero(is_lacking & (weights > 0))
