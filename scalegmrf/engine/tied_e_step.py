"""The E-step's task for tied components. It is light enough to stay on the CPU."""

from dataclasses import dataclass

import numpy as np

from scalegmrf.em.statistics import Pattern
from scalegmrf.em.tied_scoring import TiedScorer
from scalegmrf.engine.e_step_tasks import Sums
from scalegmrf.engine.rows.interface import Block


@dataclass(frozen=True)
class TiedEStep:
    """Summarises blocks as ``EStep`` does."""

    scorer: TiedScorer
    pattern: Pattern

    def __call__(self, block: Block) -> Sums:
        return Sums(self.scorer.summarise(block.X, block.weights, self.pattern))

    def log_likelihood(self, block: Block) -> np.ndarray:
        """Only the weighted sum of the rows' log-densities, and the sum of their weights."""
        return np.array([self(block).statistics.log_likelihood, block.weights.sum()])
