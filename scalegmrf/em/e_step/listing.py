"""A pass on shortlists, which teach themselves at first, and widen if they miss too many rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from scalegmrf.em.e_step.interface import Request, Summary
from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.shortlist import Shortlists, SignatureModel, Signatures, choose_pivots
from scalegmrf.progress import logger

_WIDENING = 2.0  # nats, which cuts the misses to a quarter
_WIDEST = 20.0  # nats; if rows are still missed, signatures do not tell components apart
_TEACHING_ROWS = 64  # for each component: five for each number in a signature


@dataclass(frozen=True)
class Reading:
    """How a pass went."""

    request: Request
    summary: Summary
    signatures: SignatureModel | None
    width: float | None
    """Of the shortlists, as their audit left it. None if they have been given up."""


@dataclass(frozen=True)
class Listing:
    """The shortlists' part in one pass."""

    parameters: Parameters
    row_weight: float
    most_missed: float
    """The share of rows whose shortlist may lack their best component."""
    discount: float
    """What the earlier rows' signatures still count for."""

    def taught(
        self, request: Request, read_batch: Callable[[Request, int], Summary]
    ) -> SignatureModel:
        """From a small batch of so many rows, in which each row meets every component."""
        pivots, n_rows = choose_pivots(self.parameters), _TEACHING_ROWS * self._n_components
        request = replace(request, signatures=Signatures.of(pivots))
        return SignatureModel(pivots, self._moments(request, read_batch(request, n_rows)))

    def read(
        self,
        request: Request,
        read: Callable[[Request], Summary],
        model: SignatureModel,
        width: float,
    ) -> Reading:
        """Repeat ``read`` on wider lists until the audit passes, or else with no lists."""
        signatures = Signatures.of(model.pivots)
        while True:
            lists = Shortlists.of(model.moments, width)
            listing = replace(request, signatures=signatures, shortlists=lists)
            summary = read(listing)
            audit = summary.audit
            logger.debug(
                "Shortlists of %.1f components missed %d of %d audited rows",
                *(audit.listed / audit.rows, audit.missed, audit.rows),
            )
            if audit.listed > audit.rows * self._n_components / 2 or width > _WIDEST:
                logger.info("Shortlists do not suit these rows, so each meets every component")
                return Reading(request, read(request), None, None)
            if audit.missed <= self.most_missed * audit.rows:
                memory = _TEACHING_ROWS if self.discount else 0
                moments = model.moments.pooled(
                    self._moments(listing, summary), self.discount, memory
                )
                return Reading(listing, summary, replace(model, moments=moments), width)
            width += _WIDENING

    @property
    def _n_components(self) -> int:
        return len(self.parameters.weights)

    def _moments(self, request: Request, summary: Summary) -> Moments:
        assert request.signatures is not None
        assert summary.signatures is not None
        return request.signatures.moments(summary.signatures, self._n_components, self.row_weight)
