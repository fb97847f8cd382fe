"""The E-step for one block on a GPU, written against the array API.

The device screens every component in float32, then scores the survivors and sums their moments in
float64. The host makes each decision in between, with the CPU's own code and from the float64
scores alone. So the two find the same responsibilities, to rounding.
"""

from functools import partial
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device.layout import spans_that_fit, used_entries
from scalegmrf.em.device.rescoring import Bands, Rescorer
from scalegmrf.em.device.screening import Screen, Tiles
from scalegmrf.em.scoring.densities import owners
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import Candidates, Responsibilities, cutoff
from scalegmrf.em.shortlist import Audit, Lists, share_listed
from scalegmrf.em.statistics import Pattern, Statistics, completed


class DeviceMixture:
    """A mixture, resident on a device. Raises MemoryError if it would fill over half its budget."""

    def __init__(self, scorer: Scorer, pattern: Pattern, device: Device) -> None:
        self._scorer, self._device = scorer, device
        n_components, n = scorer.exact.centres.shape
        used = used_entries(scorer.exact)
        tiles = Tiles.cheapest(used, n_components)
        used.flat[pattern.entries] = True  # given initial precisions may lie off the pattern
        bands = Bands.cheapest(used)
        self._resident = n_components * (4 * (tiles.size if tiles else n * n) + 8 * bands.size)
        if 2 * self._resident > (budget := device.budget()):
            raise MemoryError(
                f"the mixture takes {self._resident / 2**20:,.0f} MiB, "
                f"and this process may use {budget / 2**20:,.0f} MiB for it and its rows"
            )
        self._screen = Screen(scorer, tiles, device)
        self._rescorer = Rescorer(scorer.exact, bands, pattern.entries, self._resident, device)

    def expect(
        self, X: np.ndarray, weights: np.ndarray, negligible: float, lists: Lists | None = None
    ) -> tuple[Statistics, Responsibilities, Audit]:
        """For an (m, n) block with (m,) row weights, what the CPU would find."""
        n_components, m = len(self._scorer.exact.constants), len(X)
        listed = None
        if lists is not None:
            listed = np.zeros((n_components, m), bool)
            listed[owners(lists.bounds), lists.members] = True
        rows = self._device.put(X)
        bounds, members = self._survivors(rows, listed, negligible)
        rows = self._rescorer.padded(rows)
        values = self._rescorer.scores(rows, bounds, members)
        found = Candidates(bounds, members, self._scorer.density.scores_of_pairs(values, bounds))
        if lists is None or listed is None:
            assigned, audit = found.share(m, negligible), Audit()
        else:
            assigned, audit = share_listed(
                _only(found, listed[owners(bounds), members]),
                len(lists.members) / m,
                partial(_of_rows, found, m),
                self._scorer,
                m,
                negligible,
            )
        return self._summarise(rows, weights, assigned), assigned, audit

    def _survivors(self, rows: Any, listed: np.ndarray | None, negligible: float) -> Lists:
        device, m, parts = self._device, rows.shape[0], []
        mask = None if listed is None else device.put(listed)
        with np.errstate(all="ignore"):  # for a device that NumPy stands in for
            for span in spans_that_fit(m, self._screen.bytes_per_row, self._resident, device):
                own = None if mask is None else mask[:, span]
                parts.append(self._screen.survivors(rows[span, :], own, cutoff(negligible)))
        survivors = device.get(parts[0] if len(parts) == 1 else device.xp.concat(parts, axis=1))
        positions = np.flatnonzero(survivors)
        bounds = np.searchsorted(positions, np.arange(len(survivors) + 1) * m)
        return Lists(bounds, (positions % m).astype(np.int32))

    def _summarise(self, rows: Any, weights: np.ndarray, assigned: Responsibilities) -> Statistics:
        bounds, members, shares, _ = assigned
        scalings = self._scorer.density.scalings_of_shares(*assigned)
        held = shares * weights[members] * (1 if scalings is None else scalings[0])
        first, second = self._rescorer.moments(rows, bounds, members, held)
        return completed(first, second, weights, assigned, scalings)


def _only(found: Candidates, mask: np.ndarray) -> Candidates:
    kept = np.flatnonzero(mask)
    return Candidates(np.searchsorted(kept, found.bounds), found.members[kept], found.scores[kept])


def _of_rows(found: Candidates, n_rows: int, rows: np.ndarray) -> Candidates:
    """The candidates of some rows, which are numbered from 0."""
    numbers = np.full(n_rows, -1, np.int32)
    numbers[rows] = np.arange(len(rows))
    renumbered = found._replace(members=numbers[found.members])
    return _only(renumbered, renumbered.members >= 0)
