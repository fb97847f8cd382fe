"""The clique preconditioner from gathers, sums and batched products alone.

The array API has no scatter-add, and a GPU's atomic one adds in no fixed order. So each entry
gathers its own terms. Cliques, and lists of terms, are padded to a few common sizes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.support_graph import Graph


class DeviceCliques:
    """Index tables between a packed (B, length) batch and the blocks of all its cliques."""

    def __init__(self, graphs: Sequence[Graph], length: int, device: Device) -> None:
        self._xp = device.xp
        sizes = np.concatenate([graph.cliques.sizes for graph in graphs])
        slots = np.concatenate(
            [graph.cliques.slots.astype(np.int64) + b * length for b, graph in enumerate(graphs)]
        )
        offsets = np.cumsum(sizes**2) - sizes**2
        zero_slot = length - 1
        self._blocks, targets = [], []
        padded_sizes = _rounded_up(sizes)
        for size in np.unique(padded_sizes):
            chosen = padded_sizes == size
            m, first = sizes[chosen, None, None], offsets[chosen, None, None]
            a, b = np.ogrid[:size, :size]
            real = (a < m) & (b < m)
            table = np.where(real, slots[np.where(real, first + a * m + b, 0)], zero_slot)
            padding = (~real & (a == b)).astype(np.float64)
            self._blocks.append((device.put(table.ravel()), device.put(padding)))
            targets.append(np.where(real & (a <= b), table, -1).ravel())
        tables, order = _gather_tables(np.concatenate(targets), len(graphs) * length)
        self._terms = [(device.put(table.ravel()), table.shape) for table in tables]
        self._order = device.put(order)
        self._zero = device.put(np.zeros(1))

    def preconditioner(self, W: Any) -> Callable[[Any], Any]:
        """R ↦ Σ_C W_CC⁻¹ R_CC W_CC⁻¹ for packed W and R."""
        xp = self._xp

        def gather(packed: Any) -> list[Any]:
            flat = xp.reshape(packed, (-1,))
            return [xp.reshape(xp.take(flat, table), pad.shape) for table, pad in self._blocks]

        inverses = [
            xp.linalg.inv(block + padding)
            for block, (_, padding) in zip(gather(W), self._blocks, strict=True)
        ]

        def apply(R: Any) -> Any:
            products = [
                xp.reshape(P @ block @ xp.matrix_transpose(P), (-1,))
                for P, block in zip(inverses, gather(R), strict=True)
            ]
            terms = xp.concat([*products, self._zero])
            sums = [
                xp.sum(xp.reshape(xp.take(terms, table), shape), axis=1)
                for table, shape in self._terms
            ]
            return xp.reshape(xp.take(xp.concat(sums), self._order), R.shape)

        return apply


def _rounded_up(sizes: np.ndarray) -> np.ndarray:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ..."""
    powers = 2 ** np.arange(32)
    steps = np.union1d(powers, 3 * powers)
    return steps[np.searchsorted(steps, sizes)]


def _gather_tables(targets: np.ndarray, n_slots: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Tables whose rows list the terms of one slot each, and each slot's row among them all.

    Term k belongs to slot ``targets[k]``, or to none if that is −1. Padding is ``len(targets)``.
    """
    terms = np.flatnonzero(targets >= 0)
    terms = terms[np.argsort(targets[terms], kind="stable")]
    counts = np.bincount(targets[terms], minlength=n_slots)
    firsts, widths = np.cumsum(counts) - counts, _rounded_up(counts)
    tables = []
    for width in np.unique(widths):
        chosen = widths == width
        real = np.arange(width) < counts[chosen, None]
        positions = np.where(real, firsts[chosen, None] + np.arange(width), 0)
        tables.append(np.where(real, terms[positions], len(targets)))
    return tables, np.argsort(np.argsort(widths, kind="stable"))
