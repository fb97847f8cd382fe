"""The rows of one fit: all of them, fresh batches, and the small samples that stay the same."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scalegmrf.em.spacing import Spacing
from scalegmrf.engine.batches import draw
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.checksums import Checksums
from scalegmrf.engine.rows.interface import Block
from scalegmrf.engine.rows.kinds import is_dask_array
from scalegmrf.engine.runners.runner import Runner
from scalegmrf.engine.survey import Survey, survey
from scalegmrf.fitting import filling

# The gain of a step varies by a few nats from patch to patch, so this measures it to 0.03.
_MONITOR_ROWS = 2**14
_MOST_SAMPLE_VALUES = 2**24  # of a sample that this process holds
_LEAST_BLOCK_ROWS_PER_COMPONENT = 16  # or adding up the statistics costs more than making them
_MOST_BLOCK_VALUES = 2**23  # 64 MB for each thread, in float64


@dataclass(frozen=True)
class Data:
    """A table that has been surveyed.

    ``batch`` and ``sample`` serve the starts, and so fill in missing values. The E-step reads
    ``batch_as_given`` and ``monitor``.
    """

    table: Table
    survey: Survey
    seed: int
    known_spacing: Spacing | None = None
    """That of the columns, if other rows have shown it already."""
    known_row_weight: float | None = None
    """The weight of one row, likewise."""

    @classmethod
    def of(cls, table: Table, seed: int, *, fingerprint: bool) -> Self:
        """Survey the table, with a ``fingerprint`` for a checkpoint.

        Later readings are checked if others can write to the rows, or if a file keeps the work.
        """
        table = table.cached(_block_size(table.rows.n_columns, table.n_components))
        is_checked = fingerprint or not table.rows.are_private
        totals = survey(table, fingerprint=fingerprint, checksum=is_checked)
        if is_checked:
            table = table.with_checksums(Checksums(totals.checksums, table.block_size))
        return cls(table, totals, seed)

    def reordered(self) -> Self | None:
        """After a RowsChangedError: the data with no checks, if only the order of the rows varies.

        It does in a Dask frame that has been merged or shuffled, and EM does not mind.
        """
        if not is_dask_array(self.table.rows.values):
            return None
        table = self.table.with_checksums(None)
        is_same = survey(table, checksum=True).checksums.sum() == self.survey.checksums.sum()
        return replace(self, table=table) if is_same else None

    @property
    def n_rows(self) -> int:
        """Rows of positive weight."""
        return self.survey.n_rows

    @property
    def n_columns(self) -> int:
        return self.table.rows.n_columns

    @property
    def row_weight(self) -> float:
        return self.known_row_weight or self.survey.row_weight

    @property
    def runner(self) -> Runner:
        return self.table.runner

    @property
    def has_missing(self) -> bool:
        """Whether any value is missing."""
        return self.survey.n_incomplete > 0

    def batch(self, size: int | None, rng: np.random.Generator, n_components: int) -> Table:
        """``batch_as_given``, with any missing values filled in."""
        return self._filled(self.batch_as_given(size, rng, n_components))

    def batch_as_given(
        self, size: int | None, rng: np.random.Generator, n_components: int
    ) -> Table:
        """``size`` random rows, or all of them, in blocks that suit ``n_components``."""
        if size is None or size >= self.n_rows:
            return self._whole
        rows = draw(self.table, self.survey.positives, size, rng)
        return rows.in_blocks_of(_block_size(self.n_columns, n_components))

    def sample(self, size: int, rng: np.random.Generator, least: int = 2) -> Table:
        """Up to ``size`` random rows, held in this process, with any missing values filled in."""
        return self._filled(self._sample_as_given(size, rng, least))

    def _sample_as_given(self, size: int, rng: np.random.Generator, least: int = 2) -> Table:
        size = min(size, max(_MOST_SAMPLE_VALUES // self.n_columns, least))
        return draw(self.table, self.survey.positives, size, rng).load()

    def _filled(self, table: Table) -> Table:
        return table.with_transform(self._filler) if self.has_missing else table

    @cached_property
    def _filler(self) -> filling.Filler:
        rng, transform = np.random.default_rng([self.seed, 4]), self.table.rows.transform
        _, X, weights = as_block(self._sample_as_given(filling.SAMPLE_ROWS, rng))
        return filling.Filler.of(X, weights, self.survey.columns, self.seed, transform)

    @cached_property
    def _whole(self) -> Table:
        return self.table.in_blocks_of(_block_size(self.n_columns, self.table.n_components))

    @cached_property
    def monitor(self) -> Table:
        """The sample on which steps that read different batches are compared."""
        return self._sample_as_given(_MONITOR_ROWS, np.random.default_rng([self.seed, 3]))

    @cached_property
    def spacing(self) -> Spacing:
        if self.known_spacing is not None:
            return self.known_spacing
        _, X, weights = as_block(self.monitor)
        return Spacing.of(X, weights / self.row_weight)

    def subset(self, sample: Table) -> "Data":
        """A sample, as data to fit in its own right. Its missing values are missing again."""
        if self.has_missing:
            sample = sample.with_transform(self.table.rows.transform)
        totals = survey(sample)
        return Data(sample, totals, self.seed, self.spacing, self.row_weight)

    def divergence_from(self, mean: np.ndarray, variance: np.ndarray, *, zero_mean: bool) -> float:
        """The nats that the table's columns lose under Gaussians with a batch's moments.

        It is large when a batch has missed outliers, or a stretch of the table unlike the rest.
        """
        whole = self.survey.columns
        target = whole.variances + zero_mean * whole.means**2
        squares = whole.variances + (whole.means - mean) ** 2
        tiny = 1e-12 * target + 1e-24 * whole.means**2 + 1e-300  # for constant columns
        ratios = (squares + tiny) / (variance + tiny)
        return float((ratios - 1 - np.log((target + tiny) / (variance + tiny))).sum() / 2)


def _block_size(n_columns: int, n_components: int) -> int:
    """Rows per block of an E-step: a power of two, and 8,192 unless K or n is large."""
    wanted = max(_LEAST_BLOCK_ROWS_PER_COMPONENT * n_components, 8192)
    fitting = max(_MOST_BLOCK_VALUES // n_columns, 256)
    return min(1 << (wanted - 1).bit_length(), 1 << (fitting.bit_length() - 1))


def as_block(sample: Table) -> Block:
    """All of a sample's rows, in float64."""
    block = next(sample.rows.blocks(sample.rows.n_rows))
    return block._replace(X=block.X.astype(np.float64))
