"""The E-step for one block on a GPU, written against the array API, in float64.

A quadratic form and a scatter matrix are both linear in the pair products dᵢdⱼ, so each is one
matrix product for all the components that share a centre. The other components use dense matrices
about their own means. Nothing waits for the device until the block's statistics are fetched.
"""

from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.panels import Scorer
from scalegmrf.em.responsibilities import NEGLIGIBLE
from scalegmrf.em.statistics import Pattern, Statistics

# A component whose screening error is above this many nats in float32, and so above 1e-10 in
# float64, is too far from the common centre to share it.
_LARGEST_SHARED_ERROR = 0.05
# Building one value in memory, in multiply-adds: a GPU's ratio of the two rates, from data sheets.
_COST_OF_A_VALUE = 120
_COPIES = 4  # of a row's largest array that are alive at once


class DeviceMixture:
    """A mixture's coefficients, resident on a device.

    ``paired`` is a (K,) mask of the components to score through pair products; by default, those
    for which that is both accurate and cheaper.
    """

    def __init__(
        self,
        scorer: Scorer,
        pattern: Pattern,
        device: Device,
        paired: np.ndarray | None = None,
        negligible: float = NEGLIGIBLE,
    ) -> None:
        self._device, self._negligible = device, negligible
        n_components, n = scorer.exact.centres.shape
        if paired is None:
            paired = scorer.error_offsets < _LARGEST_SHARED_ERROR
            count = paired.sum()
            pairs_cost = len(pattern.entries) * (_COST_OF_A_VALUE + count)
            paired &= pairs_cost < count * n * (_COST_OF_A_VALUE + n)
        members = np.flatnonzero(paired), np.flatnonzero(~paired)
        self._forms: list[Any] = [
            form(scorer, pattern, own, device)
            for form, own in zip((_PairForm, _DenseForm), members, strict=True)
            if len(own)
        ]
        self._positions = device.put(np.argsort(np.concatenate(members)))
        row_values = n_components + n + sum(form.row_values for form in self._forms)
        self._rows_at_once = max(device.memory // (8 * _COPIES * row_values), 1)

    def summarise(self, X: np.ndarray, weights: np.ndarray) -> Statistics:
        """The statistics of an (m, n) block with (m,) row weights, about each component's mean."""
        device, xp = self._device, self._device.xp
        rows, row_weights = xp.astype(device.put(X), xp.float64), device.put(weights)
        totals: list[Any] = [0.0] * 4
        for start in range(0, len(X), self._rows_at_once):
            span = slice(start, min(start + self._rows_at_once, len(X)))
            sums = self._sums(rows[span, :], row_weights[span])
            totals = [total + part for total, part in zip(totals, sums, strict=True)]
        counts, first, second, log_likelihood = map(device.get, totals)
        return Statistics(np.arange(len(counts)), counts, first, second, float(log_likelihood[0]))

    def _sums(self, X: Any, weights: Any) -> list[Any]:
        xp = self._device.xp
        features = [form.features(X) for form in self._forms]
        joint = xp.concat([f.scores(*own) for f, own in zip(self._forms, features, strict=True)])
        peaks = xp.max(joint, axis=0)
        shares = xp.exp(joint - peaks)
        shares = xp.where(shares < self._negligible, 0.0, shares)
        densities = xp.sum(shares, axis=0)
        shares = shares * (weights / densities)
        moments, start = [], 0
        for form, own in zip(self._forms, features, strict=True):
            moments.append(form.moments(shares[start : start + form.size, :], *own))
            start += form.size
        ordered = [
            xp.take(xp.concat(m), self._positions, axis=0) for m in zip(*moments, strict=True)
        ]
        return [*ordered, xp.sum(weights * (peaks + xp.log(densities)), keepdims=True)]


class _PairForm:
    """Components scored about one centre, as ``quadratic @ pairs + linear @ d + constants``."""

    def __init__(
        self, scorer: Scorer, pattern: Pattern, members: np.ndarray, device: Device
    ) -> None:
        self._xp, self.size, n = device.xp, len(members), len(scorer.centre)
        triangles = [scorer.triangle(k) for k in members]
        used = np.zeros(n * n, bool)  # given initial precisions may lie off the pattern
        for own in [pattern.entries, *(own for own, _ in triangles)]:
            used[own] = True
        entries, slots = np.flatnonzero(used), np.cumsum(used) - 1
        i, j = np.divmod(entries, n)
        shifts = scorer.exact.centres[members] - scorer.centre
        halves, linear = np.zeros((self.size, len(entries))), np.empty_like(shifts)
        for half, pull, shift, (own, values) in zip(halves, linear, shifts, triangles, strict=True):
            half[slots[own]] = values / 2
            pull[:] = np.bincount(i, half * shift[j], n) + np.bincount(j, half * shift[i], n)
        constants = scorer.exact.constants[members] - (linear * shifts).sum(axis=1) / 2
        self.row_values = len(entries)
        self._centre, self._shifts = device.put(scorer.centre), device.put(shifts)
        self._i, self._j, self._wanted = map(device.put, (i, j, slots[pattern.entries]))
        self._quadratic, self._linear = device.put(-halves), device.put(linear)
        self._constants = device.put(constants[:, None])

    def features(self, X: Any) -> tuple[Any, ...]:
        d = X - self._centre
        return d, self._products(d, d)

    def scores(self, d: Any, pairs: Any) -> Any:
        """(members, m)."""
        return self._quadratic @ pairs.T + self._linear @ d.T + self._constants

    def moments(self, shares: Any, d: Any, pairs: Any) -> tuple[Any, Any, Any]:
        """As in ``Statistics``: taken about the centre, then moved to each mean."""
        xp, shifts = self._xp, self._shifts
        counts, about_centre = xp.sum(shares, axis=1), shares @ d
        first = about_centre - counts[:, None] * shifts
        second = shares @ pairs - self._products(shifts, about_centre)
        return counts, first, xp.take(second - self._products(first, shifts), self._wanted, axis=1)

    def _products(self, a: Any, b: Any) -> Any:
        return self._xp.take(a, self._i, axis=1) * self._xp.take(b, self._j, axis=1)


class _DenseForm:
    """Components scored about their own means, by batched products with (n, n) matrices."""

    def __init__(
        self, scorer: Scorer, pattern: Pattern, members: np.ndarray, device: Device
    ) -> None:
        self._xp, self.size, n = device.xp, len(members), len(scorer.centre)
        triangles = np.zeros((self.size, n, n))
        for triangle, k in zip(triangles, members, strict=True):
            triangle.put(*scorer.triangle(k))
        self.row_values = self.size * n
        self._triangles, self._wanted = device.put(triangles), device.put(pattern.entries)
        self._means = device.put(scorer.exact.centres[members, None, :])
        self._constants = device.put(scorer.exact.constants[members, None])

    def features(self, X: Any) -> tuple[Any, ...]:
        return (X - self._means,)

    def scores(self, d: Any) -> Any:
        """(members, m)."""
        return self._constants - self._xp.sum((d @ self._triangles) * d, axis=2) / 2

    def moments(self, shares: Any, d: Any) -> tuple[Any, Any, Any]:
        xp, weighted = self._xp, shares[:, :, None] * d
        scatter = xp.reshape(xp.matrix_transpose(weighted) @ d, (self.size, -1))
        second = xp.take(scatter, self._wanted, axis=1)
        return xp.sum(shares, axis=1), xp.sum(weighted, axis=1), second
