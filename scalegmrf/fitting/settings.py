"""What to fit, already validated."""

from dataclasses import dataclass, replace

import numpy as np

from scalegmrf.em.floors import Floor
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.run import Objective
from scalegmrf.em.tails import Tails
from scalegmrf.precision.base import PrecisionModel


@dataclass(frozen=True)
class Start:
    """The parts of the first parameters that the user gave."""

    weights: np.ndarray | None = None
    means: np.ndarray | None = None
    components: tuple[Component, ...] | None = None
    """Only their precision matrices and degrees of freedom count."""
    origin: str | None = None
    """For a warm start, a digest of these parameters."""
    floor: np.ndarray | None = None
    objective: Objective | None = None
    """These two are the last fit's, if its data and settings were the same."""

    def whole(self) -> Parameters | None:
        """The parameters, if every part was given."""
        if self.weights is None or self.means is None or self.components is None:
            return None
        return _assemble(self.weights, self.means, self.components)

    def applied_to(self, learned: Parameters) -> Parameters:
        """``learned``, with the given parts put in."""
        return _assemble(
            learned.weights if self.weights is None else self.weights,
            learned.means if self.means is None else self.means,
            self.components or learned.components,
        )


@dataclass(frozen=True)
class Settings:
    """``GMRFMixture``'s arguments, as the loop takes them."""

    n_components: int
    model: PrecisionModel
    zero_mean: bool
    floor: Floor
    start: Start
    exact: bool
    """Whether the schedule is plain EM."""
    n_init: int
    max_iter: int
    tol: float
    verbose: bool
    fixed: frozenset[str] = frozenset()
    """Those of "weights", "means" and "precisions" that stay as ``start`` gives them."""
    may_reseed: bool = True
    """Whether a component that loses its rows gets a new start."""
    tails: Tails | None = None
    """None for Gaussians."""
    is_order_given: bool = False
    """Whether the user gave means or precisions, even if an earlier fit has since replaced them."""

    @property
    def holds_means(self) -> bool:
        return self.zero_mean or "means" in self.fixed

    @property
    def treats_components_alike(self) -> bool:
        """Whether no component has a support or a number of degrees of freedom of its own."""
        share_tails = self.tails is None or self.tails.treats_components_alike
        return share_tails and self.model.treats_components_alike()

    @property
    def may_reorder(self) -> bool:
        """Whether components may be merged and split. What the user gave for each must stay its."""
        return not (self.is_order_given or self.fixed) and self.treats_components_alike


def _assemble(
    weights: np.ndarray, means: np.ndarray, components: tuple[Component, ...]
) -> Parameters:
    pairs = zip(components, means, strict=True)
    return Parameters.of(weights, (replace(component, mean=mean) for component, mean in pairs))
