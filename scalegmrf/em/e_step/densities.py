"""The components' density: how they score a row, and what they learn from it."""

from abc import ABC, abstractmethod

import numpy as np

from scalegmrf.em.e_step.tied_scoring import TiedScorer
from scalegmrf.em.missing.incomplete_rows import Conditionals
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import Candidates, Responsibilities, candidates
from scalegmrf.em.statistics import Pattern, Statistics, summarise


class Density(ABC):
    """K weighted components of one family.

    The abstract methods are enough for complete rows on the CPU. The others opt in to the rest.
    """

    scorer: Scorer | None = None
    """Quadratic forms that equal the scores, if there are any. Shortlists and devices need them."""

    def __init__(self, parameters: Parameters, peaks: np.ndarray) -> None:
        """``peaks`` are the (K,) scores that Gaussians would have at their means."""
        self.means = parameters.means

    @abstractmethod
    def candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        """As for ``EStep``."""

    @abstractmethod
    def summarise(
        self, X: np.ndarray, weights: np.ndarray, assigned: Responsibilities, pattern: Pattern
    ) -> Statistics:
        """The statistics of rows that have been shared out."""

    @classmethod
    def tied(cls, parameters: Parameters, peaks: np.ndarray) -> TiedScorer | None:
        """A cheaper form, if there is one because the components share their precision matrix."""
        return None

    def conditionals(self, parameters: Parameters) -> Conditionals:
        """What rows with missing values need."""
        raise TypeError(f"{type(self).__name__} components cannot take rows with missing values.")


class Gaussian(Density):
    """Normal components."""

    scorer: Scorer

    def __init__(self, parameters: Parameters, peaks: np.ndarray) -> None:
        self.scorer = Scorer.of(parameters, peaks)
        self.means = self.scorer.exact.centres

    def candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        return candidates(X, self.scorer, negligible)

    def summarise(
        self, X: np.ndarray, weights: np.ndarray, assigned: Responsibilities, pattern: Pattern
    ) -> Statistics:
        return summarise(X, weights, assigned, self.means, pattern)

    @classmethod
    def tied(cls, parameters: Parameters, peaks: np.ndarray) -> TiedScorer | None:
        return TiedScorer.of(parameters, peaks)

    def conditionals(self, parameters: Parameters) -> Conditionals:
        return Conditionals.of(parameters, self.scorer.exact)
