"""Which components could matter to each row, from float32 scores of all of them on a device.

A quadratic form is linear in the pair products zᵢzⱼ, so one matrix product scores every component.
The products are made in square tiles that cover the graphs. A few components on a dense graph are
cheaper as (n, n) matrices.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device.layout import in_bands, laid_out
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import BEYOND_FLOAT32

# Moving one value in memory, in float32 multiply-adds: a GPU's ratio of the two, from data sheets.
_COST_OF_A_VALUE = 120
_TILE_SIDES = (1, 2, 3, 4, 6, 8, 12, 16, 32)
_PROFILE_ERROR = 1e-6  # of its terms: about eight roundings in float32


@dataclass(frozen=True)
class Tiles:
    """Squares of pair products that cover the used entries of an (n, n) matrix."""

    n: int
    side: int
    covered: np.ndarray
    """A mask over the grid of squares."""

    @classmethod
    def of(cls, used: np.ndarray, side: int) -> Self:
        return cls(len(used), side, in_bands(in_bands(used, side).T, side).T)

    @classmethod
    def cheapest(cls, used: np.ndarray, n_components: int) -> Self | None:
        """None if (n, n) matrices cost less than any tiles."""
        n = len(used)
        best = min((cls.of(used, side) for side in _TILE_SIDES), key=lambda t: t.cost(n_components))
        as_matrices = n_components * n * (4 * _COST_OF_A_VALUE + n)
        return best if best.cost(n_components) < as_matrices else None

    @property
    def size(self) -> int:
        """Pair products for each row."""
        return int(self.covered.sum()) * self.side**2

    def cost(self, n_components: int) -> float:
        """Each product is written and read. Each factor is read, written and read again."""
        return _COST_OF_A_VALUE * self.size * (2 + 6 / self.side) + n_components * self.size

    def factors(self) -> list[np.ndarray]:
        """The tiles' rows, and their columns. Those past the edge repeat the last."""
        return [
            np.minimum(corners[:, None] * self.side + np.arange(self.side), self.n - 1).ravel()
            for corners in np.nonzero(self.covered)
        ]

    def slots(self) -> np.ndarray:
        """(n, n): where each covered entry lies among the products."""
        tile, within = np.divmod(np.arange(self.n), self.side)
        numbers = np.cumsum(self.covered).reshape(self.covered.shape) - 1
        return (numbers[np.ix_(tile, tile)] * self.side + within[:, None]) * self.side + within


class Screen:
    """A mixture's float32 coefficients, resident on a device."""

    def __init__(self, scorer: Scorer, tiles: Tiles | None, device: Device) -> None:
        self._xp, self._tiles, forms = device.xp, tiles, scorer.screen
        n_components, n = forms.centres.shape
        if tiles is None:
            table = laid_out(forms, np.arange(n * n).reshape(n, n), n * n).reshape(-1, n)
            values = 2 * n_components * n
        else:
            table = laid_out(forms, tiles.slots(), tiles.size)
            self._factors = [device.put(each) for each in tiles.factors()]
            values = tiles.size + 2 * tiles.size // tiles.side
        self._profile = None
        if (profile := scorer.density.profile) is not None:
            with np.errstate(over="ignore"):
                self._profile = [device.put(each[:, None].astype(np.float32)) for each in profile.T]
            values += 4 * n_components
        self.bytes_per_row = 4 * (values + 8 * n_components + 6 * n)
        # The scorer allows for sums of n terms, and errors grow like the root of that number. The
        # longer sum here is the quadratic part, which accounts for half of the scorer's slope.
        longer = math.sqrt((max(table.shape[1], n) + 4) / (n + 4))
        with np.errstate(over="ignore"):  # an overflow screens nothing out, which is safe
            slopes = np.float32((1 + longer) / 2) * scorer.error_slopes
        self._slopes, self._offsets, self._constants = (
            device.put(each[:, None]) for each in (slopes, scorer.error_offsets, forms.constants)
        )
        self._table = device.put(table)
        self._linear = device.put(np.ascontiguousarray(forms.linear[:, :n]))
        self._centre, self._scale = device.put(scorer.centre), device.put(scorer.inverse_scale)

    def scores(self, X: Any) -> tuple[Any, Any]:
        """(K, m) values of the forms at (m, n) rows, and how far each may be from the true one."""
        xp = self._xp
        Z = xp.matrix_transpose(xp.astype((X - self._centre) * self._scale, xp.float32))
        scores = self._constants - 0.5 * (self._quadratic(Z) + self._linear @ Z)
        return scores, self._slopes * xp.sum(Z * Z, axis=0) + self._offsets

    def survivors(self, X: Any, listed: Any | None, cutoff: float) -> Any:
        """(K, m): where a component is not surely ``cutoff`` nats behind another.

        With a (K, m) mask of shortlists, a listed component competes only with the listed ones.
        """
        xp = self._xp
        least, most = self._score_bounds(*self.scores(X))
        least = xp.where(least < xp.inf, least, -xp.inf)
        bars = xp.max(least, axis=0) - cutoff
        if listed is not None:
            bars = xp.where(listed, xp.max(xp.where(listed, least, -xp.inf), axis=0) - cutoff, bars)
        return ~(most < bars)  # negated so that NaN, from an overflow, survives

    def _score_bounds(self, values: Any, errors: Any) -> tuple[Any, Any]:
        """As ``score_at_least`` and ``score_at_most``, allowing for their own rounding."""
        if self._profile is None:
            return values - errors, values + errors
        xp, (peaks, powers, rates, origins) = self._xp, self._profile
        falls, margins = origins - values, _PROFILE_ERROR * xp.abs(peaks)
        nearest = xp.clip(rates * xp.clip(falls - errors, 0, BEYOND_FLOAT32), 0, BEYOND_FLOAT32)
        return (
            peaks - margins - (1 + _PROFILE_ERROR) * powers * xp.log1p(rates * (falls + errors)),
            peaks + margins - (1 - _PROFILE_ERROR) * powers * xp.log1p(nearest),
        )

    def _quadratic(self, Z: Any) -> Any:
        xp, (n, m) = self._xp, Z.shape
        if self._tiles is None:
            return xp.sum(xp.reshape(self._table @ Z, (-1, n, m)) * Z, axis=1)
        side, (rows, columns) = self._tiles.side, (xp.take(Z, at, axis=0) for at in self._factors)
        products = xp.reshape(rows, (-1, side, 1, m)) * xp.reshape(columns, (-1, 1, side, m))
        return self._table @ xp.reshape(products, (-1, m))
