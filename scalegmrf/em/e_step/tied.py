"""The E-step of complete rows, for components that share one precision matrix."""

from dataclasses import dataclass

import numpy as np

from scalegmrf.em.e_step.interface import EStep, Offload, Request, Summary
from scalegmrf.em.e_step.tied_scoring import TiedScorer
from scalegmrf.em.scoring.responsibilities import Candidates, every_pair


@dataclass(frozen=True)
class TiedEStep(EStep):
    """Sums one scatter matrix for all the components. It is light enough to stay on the CPU."""

    forms: TiedScorer

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.forms.common.centres + self.forms.shifts)

    def candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        return every_pair(self.forms.scores(X).T)

    def summarise(
        self, X: np.ndarray, weights: np.ndarray, request: Request, offload: Offload | None = None
    ) -> Summary:
        return Summary(self.forms.summarise(X, weights, request.pattern))

    def log_likelihood(self, X: np.ndarray, weights: np.ndarray, request: Request) -> float:
        return self.forms.summarise(X, weights, request.pattern).log_likelihood
