"""Float64 scores and moments on a device, for only those pairs of component and row that matter.

Each component's rows are cut into groups of one width, and its matrix into bands that hold only the
columns that they use. One batched matrix product then serves all the groups and bands. Rows are
centred on their own component's mean, so nothing cancels however far apart the means are.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device.layout import in_bands, laid_out, spans_that_fit
from scalegmrf.em.scoring.quadratic_forms import Quadratics

# Gathering a value and reading it again, in float64 multiply-adds, on cards with slow float64.
_COST_OF_GATHERING = 18
_BAND_HEIGHTS = (8, 12, 16, 24, 32, 48, 64, 96, 128)
_GROUP_WIDTHS = 2 ** np.arange(2, 10)
_COST_OF_A_GROUP = 12  # in rows: moving its matrix in memory costs as much as so many more rows
_RUN_GROWTH = 4  # between the lengths to which runs of groups are padded; each length is 3 launches


@dataclass(frozen=True)
class Bands:
    """Bands of rows that cover the used entries of an (n, n) matrix."""

    height: int
    wanted: np.ndarray
    """(bands, n): the columns that each uses."""

    @classmethod
    def cheapest(cls, used: np.ndarray) -> Self:
        heights = [height for height in _BAND_HEIGHTS if height < len(used)] + [len(used)]
        choices = (cls(height, in_bands(used, height)) for height in heights)
        return min(choices, key=lambda bands: bands.size * (1 + _COST_OF_GATHERING / bands.height))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, rows and columns. Each band is padded to the widest."""
        return len(self.wanted), self.height, int(self.wanted.sum(axis=1).max())

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def columns(self) -> np.ndarray:
        """Those of each band, end to end."""
        return np.argsort(~self.wanted, axis=1, kind="stable")[:, : self.shape[2]].ravel()

    def slots(self, *, transposed: bool = False) -> np.ndarray:
        """(n, n): where each covered entry lies in the flat bands, or in their transposes."""
        _, height, width = self.shape
        band, row = np.divmod(np.arange(self.wanted.shape[1]), height)
        column, row = (np.cumsum(self.wanted, axis=1) - 1)[band], row[:, None]
        within = column * height + row if transposed else row * width + column
        return np.asarray(band[:, None] * height * width + within)


@dataclass(frozen=True)
class _Groups:
    """Pairs of component and row, in groups of one width that each belong to one component."""

    owners: np.ndarray
    """(G,), in order."""
    filled: np.ndarray
    """(G, width): which places hold a pair."""

    @classmethod
    def of(cls, bounds: np.ndarray) -> Self:
        counts = np.diff(bounds)
        n_groups = -(-counts // _GROUP_WIDTHS[:, None])
        best = np.argmin(n_groups.sum(axis=1) * (_GROUP_WIDTHS + _COST_OF_A_GROUP))
        width, owners = _GROUP_WIDTHS[best], np.repeat(np.arange(len(counts)), n_groups[best])
        earlier = np.arange(len(owners)) - np.searchsorted(owners, owners)
        return cls(owners, np.arange(width) < (counts[owners] - earlier * width)[:, None])

    def padded(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """(G, width): a value for each pair, and zeros in the empty places."""
        table: np.ndarray = np.zeros(self.filled.shape, dtype)
        table[self.filled] = values
        return table


class Rescorer:
    """A mixture's float64 coefficients, resident on a device with ``resident`` bytes in all."""

    def __init__(
        self, forms: Quadratics, bands: Bands, entries: np.ndarray, resident: int, device: Device
    ) -> None:
        self._device, self._shape, self._resident = device, bands.shape, resident
        self._constants, self._n = forms.constants, forms.centres.shape[1]
        self._table = device.put(laid_out(forms, bands.slots(), bands.size))
        self._columns = device.put(bands.columns())
        self._wanted = device.put(bands.slots(transposed=True).ravel()[entries])
        self._centres = self.padded(device.put(forms.centres))

    def padded(self, X: Any) -> Any:
        """(m, n) rows, with as many columns as the bands have rows. The methods take these."""
        xp, missing = self._device.xp, self._shape[0] * self._shape[1] - self._n
        return xp.concat([X, xp.zeros_like(X[:, :missing])], axis=1) if missing else X

    def scores(self, X: Any, bounds: np.ndarray, members: np.ndarray) -> np.ndarray:
        """As ``score_pairs``."""
        xp, groups, parts = self._device.xp, _Groups.of(bounds), []
        rows = groups.padded(members, np.int64)
        for span in self._spans(groups):
            owners = self._device.put(groups.owners[span])
            d, columns = self._centred(X, owners, rows[span])
            matrices = xp.reshape(xp.take(self._table, owners, axis=0), (-1, *self._shape))
            d = xp.matrix_transpose(d)
            parts.append(xp.sum(xp.reshape(matrices @ columns, d.shape) * d, axis=1))
        distances = self._device.get(self._joined(parts))[groups.filled]
        return np.asarray(np.repeat(self._constants, np.diff(bounds)) - distances / 2)

    def moments(
        self, X: Any, bounds: np.ndarray, members: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``Statistics.first`` and ``Statistics.second``, given a weight for each pair."""
        device, xp, groups = self._device, self._device.xp, _Groups.of(bounds)
        rows, weights = groups.padded(members, np.int64), groups.padded(weights, np.float64)
        (n_bands, height, _), width = self._shape, rows.shape[1]
        firsts, seconds, owners = [], [], []
        for span in self._spans(groups):
            d, columns = self._centred(X, device.put(groups.owners[span]), rows[span])
            banded = xp.permute_dims(xp.reshape(d, (-1, width, n_bands, height)), (0, 2, 1, 3))
            weighted = banded * device.put(weights[span, None, :, None])
            scatters = xp.reshape(columns @ weighted, (d.shape[0], -1))
            firsts.append(xp.sum(weighted, axis=2))
            seconds.append(
                self._sum_runs(xp.take(scatters, self._wanted, axis=1), groups.owners[span])
            )
            owners.append(np.unique(groups.owners[span]))
        second = seconds[0]
        if len(seconds) > 1:
            second = self._sum_runs(xp.concat(seconds), np.concatenate(owners))
        first = device.get(self._joined(firsts)).reshape(len(rows), -1)[:, : self._n]
        starts = np.unique(groups.owners, return_index=True)[1]
        return np.add.reduceat(first, starts), device.get(second)

    def _spans(self, groups: _Groups) -> list[slice]:
        (n_bands, height, n_columns), width = self._shape, groups.filled.shape[1]
        values = n_bands * (
            width * (n_columns + 4 * height) + (3 + _RUN_GROWTH) * height * n_columns
        )
        return spans_that_fit(len(groups.owners), 8 * values, self._resident, self._device)

    def _centred(self, X: Any, owners: Any, rows: np.ndarray) -> tuple[Any, Any]:
        """The (G, width, padded n) rows less their means, and each band's columns of them."""
        xp, (n_bands, _, n_columns) = self._device.xp, self._shape
        chosen = xp.reshape(xp.take(X, self._device.put(rows.ravel()), axis=0), (*rows.shape, -1))
        d = chosen - xp.take(self._centres, owners, axis=0)[:, None, :]
        columns = xp.take(xp.matrix_transpose(d), self._columns, axis=1)
        return d, xp.reshape(columns, (len(rows), n_bands, n_columns, -1))

    def _sum_runs(self, values: Any, owners: np.ndarray) -> Any:
        """The sum of each owner's consecutive rows.

        The array API has no scatter-add, and a GPU's atomic one adds in no fixed order. So runs of
        like length are gathered into one array, padded with a row of zeros, and summed together.
        """
        device, xp = self._device, self._device.xp
        _, starts, lengths = np.unique(owners, return_index=True, return_counts=True)
        values = xp.concat([values, xp.zeros_like(values[:1, :])])
        classes, sums = np.ceil(np.log2(lengths) / np.log2(_RUN_GROWTH)), []
        for chosen in (classes == each for each in np.unique(classes)):
            steps = np.arange(lengths[chosen].max())
            table = np.where(
                steps < lengths[chosen, None], starts[chosen, None] + steps, len(owners)
            )
            gathered = xp.take(values, device.put(table.ravel()), axis=0)
            sums.append(xp.sum(xp.reshape(gathered, (*table.shape, -1)), axis=1))
        positions = np.argsort(np.argsort(classes, kind="stable"))
        return xp.take(self._joined(sums), device.put(positions), axis=0)

    def _joined(self, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else self._device.xp.concat(parts)
