"""The E-step of complete rows, in which each component has a precision matrix of its own."""

from dataclasses import dataclass

import numpy as np

from scalegmrf.em.e_step.interface import EStep, Offload, Request, Summary
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import Candidates, Responsibilities, candidates
from scalegmrf.em.shortlist import Audit, Lists, listed_responsibilities
from scalegmrf.em.statistics import summarise


@dataclass(frozen=True)
class PlainEStep(EStep):
    """Scores each row against all the components, or against its shortlist."""

    forms: Scorer

    @property
    def means(self) -> np.ndarray:
        return self.forms.exact.centres

    @property
    def scorer(self) -> Scorer:
        return self.forms

    def candidates(self, X: np.ndarray, negligible: float) -> Candidates:
        return candidates(X, self.forms, negligible)

    def summarise(
        self, X: np.ndarray, weights: np.ndarray, request: Request, offload: Offload | None = None
    ) -> Summary:
        signatures, lists = _signatures_and_lists(X, request)
        if outcome := offload and offload(X, weights, lists):
            statistics, assigned, audit = outcome
        else:
            assigned, audit = self._assign(X, lists, request.negligible)
            scalings = self.forms.density.scalings_of_shares(*assigned)
            statistics = summarise(X, weights, assigned, self.means, request.pattern, scalings)
        if request.signatures is None or signatures is None:
            return Summary(statistics, None, audit)
        return Summary(
            statistics, request.signatures.summarise(signatures, weights, assigned), audit
        )

    def log_likelihood(self, X: np.ndarray, weights: np.ndarray, request: Request) -> float:
        assigned, _ = self._assign(X, _signatures_and_lists(X, request)[1], request.negligible)
        return float(weights @ assigned.log_densities)

    def _assign(
        self, X: np.ndarray, lists: Lists | None, negligible: float
    ) -> tuple[Responsibilities, Audit]:
        if lists is None:
            return self.responsibilities(X, negligible), Audit()
        return listed_responsibilities(X, lists, self.forms, negligible)


def _signatures_and_lists(
    X: np.ndarray, request: Request
) -> tuple[np.ndarray | None, Lists | None]:
    """The host draws up the lists for every device.

    They follow from thresholds on float32 signatures, which another order of addition would move.
    """
    if request.signatures is None:
        return None, None
    signatures = request.signatures(X)
    return signatures, None if request.shortlists is None else request.shortlists.draw_up(
        signatures
    )
