"""What every E-step offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE, Candidates, Responsibilities
from scalegmrf.em.shortlist import Audit, Lists, Shortlists, Signatures
from scalegmrf.em.statistics import Pattern, Statistics

Outcome = tuple[Statistics, Responsibilities, Audit]
Offload = Callable[[np.ndarray, np.ndarray, Lists | None], Outcome | None]
"""Takes complete rows, their weights and their shortlists to a device. None if it cannot."""


@dataclass(frozen=True)
class Request:
    """What a pass of training wants of each block."""

    pattern: Pattern
    negligible: float
    """The share of a row below which a component may be dropped from it."""
    signatures: Signatures | None = None
    """If given, the rows' signatures are summed too."""
    shortlists: Shortlists | None = None


@dataclass(frozen=True)
class Summary:
    """What an E-step found in some blocks."""

    statistics: Statistics
    signatures: Statistics | None = None
    audit: Audit = field(default_factory=Audit)

    def __sizeof__(self) -> int:
        return self.statistics.__sizeof__() + self.signatures.__sizeof__()

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.statistics + other.statistics,
            self.signatures and other.signatures and self.signatures + other.signatures,
            self.audit + other.audit,
        )


class EStep(ABC):
    """A mixture, laid out for sharing rows among its components.

    ``X`` is always a C-contiguous float (m, n) block, and ``weights`` its (m,) row weights.
    """

    @property
    @abstractmethod
    def means(self) -> np.ndarray:
        """(K, n)."""

    @property
    def scorer(self) -> Scorer | None:
        """The forms of the complete rows' scores, if shortlists and devices can work from them."""
        return None

    @abstractmethod
    def candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        """The scores of every component that could hold more than a negligible share of a row."""

    @abstractmethod
    def summarise(
        self, X: np.ndarray, weights: np.ndarray, request: Request, offload: Offload | None = None
    ) -> Summary:
        """The block's sums, about each component's mean."""

    @abstractmethod
    def log_likelihood(self, X: np.ndarray, weights: np.ndarray, request: Request) -> float:
        """As in the statistics of ``summarise``, without the work of the rest."""

    def responsibilities(self, X: np.ndarray, negligible: float = NEGLIGIBLE) -> Responsibilities:
        """``negligible=0`` drops nothing."""
        return self.candidates(X, negligible).share(len(X), negligible)
