"""The E-step's tasks: what each does to a block. ``Table.reduce`` adds the results up."""

from dataclasses import dataclass, field, replace

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device import DeviceMixture
from scalegmrf.em.panels import Scorer
from scalegmrf.em.partitions import Partition, hard_assignment
from scalegmrf.em.responsibilities import Responsibilities, responsibilities
from scalegmrf.em.shortlist import Audit, Shortlists, Signatures
from scalegmrf.em.statistics import Pattern, Statistics, summarise
from scalegmrf.engine.gpu import claim_gpu
from scalegmrf.engine.passes import Table
from scalegmrf.engine.placement import Placement
from scalegmrf.engine.sources import Block


@dataclass(frozen=True)
class Sums:
    """What an E-step found in some blocks."""

    statistics: Statistics
    signatures: Statistics | None = None
    audit: Audit = field(default_factory=Audit)

    def __sizeof__(self) -> int:
        return self.statistics.__sizeof__() + self.signatures.__sizeof__()

    def __add__(self, other: "Sums") -> "Sums":
        signatures = self.signatures and other.signatures and self.signatures + other.signatures
        return Sums(self.statistics + other.statistics, signatures, self.audit + other.audit)


def summarise_partition(partition: Partition, pattern: Pattern, block: Block) -> Statistics:
    """The statistics of a hard partition."""
    assigned = hard_assignment(partition.label(block.X, block.first_row), len(partition.centres))
    return summarise(block.X, block.weights, assigned, partition.centres, pattern)


@dataclass
class EStep:
    """Summarises blocks under one set of parameters."""

    scorer: Scorer
    pattern: Pattern
    negligible: float
    gpu: bool = False
    """Whether a worker that has a GPU uses it. Signatures and shortlists stay on its CPU."""
    signatures: Signatures | None = None
    shortlists: Shortlists | None = None
    _uploaded: DeviceMixture | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_uploaded": None}  # device arrays stay with their worker

    def __call__(self, block: Block) -> Sums:
        _, X, weights = block
        with claim_gpu(self.gpu and self.signatures is None) as device:
            if device is not None:
                return Sums(self._on(device).summarise(X, weights))
        signatures = self._signatures_of(X)
        assigned, audit = self._assign(X, signatures)
        statistics = summarise(X, weights, assigned, self.scorer.exact.centres, self.pattern)
        if self.signatures is None or signatures is None:
            return Sums(statistics)
        return Sums(statistics, self.signatures.summarise(signatures, weights, assigned), audit)

    def log_likelihood(self, block: Block) -> np.ndarray:
        """Only the weighted sum of the rows' log-densities, and the sum of their weights."""
        assigned, _ = self._assign(block.X, self._signatures_of(block.X))
        return np.array([block.weights @ assigned.log_densities, block.weights.sum()])

    def _signatures_of(self, X: np.ndarray) -> np.ndarray | None:
        return None if self.signatures is None else self.signatures(X)

    def _assign(
        self, X: np.ndarray, signatures: np.ndarray | None
    ) -> tuple[Responsibilities, Audit]:
        if self.shortlists is None or signatures is None:
            return responsibilities(X, self.scorer, self.negligible), Audit()
        return self.shortlists.responsibilities(X, signatures, self.scorer, self.negligible)

    def _on(self, device: Device) -> DeviceMixture:
        if self._uploaded is None:
            self._uploaded = DeviceMixture(
                self.scorer, self.pattern, device, negligible=self.negligible
            )
        return self._uploaded


def sum_e_step(table: Table, work: EStep, placement: Placement) -> Sums:
    """``work``, summed over the table's blocks on the devices that ``placement`` allows."""
    sums: Sums = table.reduce(replace(work, gpu=placement.wants_gpu), name="e-step")
    return sums
