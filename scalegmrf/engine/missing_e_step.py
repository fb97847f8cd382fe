"""The E-step's task for blocks with missing values."""

from dataclasses import dataclass, replace

import numpy as np

from scalegmrf.em.densities import every_pair
from scalegmrf.em.incomplete_rows import Conditionals
from scalegmrf.engine.e_step_tasks import EStep, Sums
from scalegmrf.engine.rows.interface import Block


@dataclass(frozen=True)
class MissingEStep:
    """Hands a block's complete rows to ``complete``, and adds the others on the CPU."""

    complete: EStep
    conditionals: Conditionals

    def __call__(self, block: Block) -> Sums:
        whole, lacking = self._parted(block)
        sums = self.complete(whole)
        statistics = sums.statistics
        for rows, piece in self.conditionals.pieces(block.X, lacking):
            assigned = every_pair(piece.scores()).share(len(rows), self.complete.negligible)
            statistics += piece.summarise(block.weights[rows], assigned, self.complete.pattern)
        return replace(sums, statistics=statistics)

    def log_likelihood(self, block: Block) -> np.ndarray:
        """Only the weighted sum of the rows' log-densities, and the sum of their weights."""
        whole, lacking = self._parted(block)
        totals = self.complete.log_likelihood(whole)
        for rows, piece in self.conditionals.pieces(block.X, lacking):
            assigned = every_pair(piece.scores()).share(len(rows), self.complete.negligible)
            totals += [block.weights[rows] @ assigned.log_densities, block.weights[rows].sum()]
        return totals

    def _parted(self, block: Block) -> tuple[Block, np.ndarray]:
        """The complete rows, and the numbers of the others that have any weight."""
        first_row, X, weights = block
        is_lacking = np.isnan(X).any(axis=1)
        if is_lacking.all():  # a block cannot be empty, so it gets a row that weighs nothing
            X, own = self.conditionals.forms.centres[:1].copy(), np.zeros(1)
        else:
            X, own = X[~is_lacking], weights[~is_lacking]
        return Block(first_row, X, own), np.flatnonzero(is_lacking & (weights > 0))
