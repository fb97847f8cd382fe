"""EPLL for any linear measurement y = Ax + noise, by alternating directions (ADMM).

Each pass fits the image to the data while holding it near the last estimate, and then filters its
patches as if they held noise of some level, which falls from pass to pass. Part of what the filter
removed is handed back to it in the next pass, so that detail which the data insist on survives.
Only the fit knows A, and ``reconstruct``, ``inpaint`` and ``deblur`` each bring their own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scalegmrf.imaging.epll.nonlocal_bayes import Search, refine
from scalegmrf.imaging.epll.patch_step import Effort, PatchStep

# The constants were tuned on BSDS500's training images, over twelve kinds of measurement.
_FIRST_LEVEL = 50.0
_LAST_LEVEL_AT_UNIT_SIGMA = 4.5
_WEIGHT_POWER = 0.3  # the prior's best weight rose from 0.4 for a blur to 1 for plain noise
_MOST_NOISE = 0.7  # that reaches the filter, relative to the level that it assumes
_SMALLEST_SIGMA = 0.05  # far below the rounding of 8 bits; it keeps the fit's system regular
# Handing back everything, as plain ADMM does at a steady level, lets the passes oscillate.
_MOST_HANDED_BACK = 0.9
# Groups of similar patches help only once the estimate is good enough to find them in.
_REFINE_BELOW_LEVEL = 15.0
_REFINING_STRENGTH = 1.5

Fit = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""(estimate, anchor, penalty) → the x that minimises ‖Ax − y‖² + penalty ‖x − anchor‖².

A has a gain of 1, as ``Evidence`` defines it. A fit that is not linear is expanded about estimate.
"""
Filter = Callable[[np.ndarray, float, int], np.ndarray]
"""(image, level, turn) → the image without noise of deviation level."""


@dataclass(frozen=True)
class Evidence:
    """How much a measurement says of an image. Every setting of the passes follows from this.

    If the operator has singular values s, its gain is √(Σs⁴ / Σs²). That is 1 for any choice of
    pixels or of orthonormal coefficients, however few.
    """

    sigma: float
    """The noise's deviation over the gain, which is that in the image's own units."""
    share: float
    """Of the image's directions, those that are measured: Σs² over the gain² and the pixels."""
    faintest: float = 1.0
    """How strongly the most faintly measured pixels are seen, relative to the strongest."""

    @property
    def last_level(self) -> float:
        """Even exact data need a filter, to fill in what was not measured."""
        return _LAST_LEVEL_AT_UNIT_SIGMA * max(self.sigma, 1) ** 0.5

    def penalty(self, level: float) -> float:
        """The weight of an estimate whose error is ``level``, against that of the data."""
        weight = self.share**_WEIGHT_POWER
        return weight * (max(self.sigma, _SMALLEST_SIGMA * self.faintest) / level) ** 2

    def most_handed_back(self, level: float) -> float:
        """Noise that is handed back piles up, and must stay within what the filter expects.

        If a part c is, the filter ends up seeing σ √share / (penalty + 1 − c) of it.
        """
        least_loss = self.sigma * self.share**0.5 / (_MOST_NOISE * level)
        return float(np.clip(1 + self.penalty(level) - least_loss, 0, _MOST_HANDED_BACK))


@dataclass(frozen=True)
class Passes:
    """A preset of ``reconstruct``, ``inpaint`` or ``deblur``."""

    effort: Effort
    n_passes: int
    search: Search | None = None
    """For refining the later passes by non-local Bayes. None leaves that out."""

    def levels(self, evidence: Evidence) -> list[float]:
        """The deviation of the noise that each pass assumes."""
        last = evidence.last_level
        return np.geomspace(max(_FIRST_LEVEL, last), last, self.n_passes).tolist()

    def filter(
        self, step: PatchStep, origin: tuple[int, int] = (0, 0), wanted: np.ndarray | None = None
    ) -> Filter:
        """The patch step with any refinement. ``origin`` and ``wanted`` are as for that step."""

        def filtered(noisy: np.ndarray, level: float, turn: int) -> np.ndarray:
            noisy = np.ascontiguousarray(noisy, np.float32)
            estimate = step(noisy, level**2, turn, origin, wanted=wanted)
            if self.search is None or level > _REFINE_BELOW_LEVEL:
                return estimate
            moved = origin[0] + 3 * turn, origin[1] + 5 * turn  # other groups in each pass
            sigma = _REFINING_STRENGTH * level
            return refine(noisy, estimate, sigma, self.search, step.pool, moved)

        return filtered


PLANS = {
    "fast": Passes(Effort(3, 2, 0.3, taper=2), 14),
    "balanced": Passes(Effort(4, 3, 0.3, taper=2), 32, Search(n_rounds=2, radius=12, period=53)),
    "best": Passes(Effort(6, 4, 0.2, 1, taper=2), 64, Search(n_rounds=3, radius=16, period=41)),
}
"""Those of ``reconstruct`` and ``inpaint``."""


class Splitting:
    """The passes so far, on the working scale."""

    def __init__(self, start: np.ndarray, filtered: Filter) -> None:
        self.estimate = start
        self._filtered = filtered
        self._removed = np.zeros_like(start)
        self._level = np.inf
        self._turn = 0

    def advance(
        self, fit: Fit, level: float, penalty: float, most_handed_back: float = _MOST_HANDED_BACK
    ) -> None:
        """Make one more pass."""
        # ADMM's multiplier is what was removed over level², and it outlives a change of level.
        part = min((level / self._level) ** 2, most_handed_back)
        handed_back = part * self._removed
        noisy = fit(self.estimate, self.estimate - handed_back, penalty) + handed_back
        self.estimate = self._filtered(noisy, level, self._turn)
        self._removed, self._level, self._turn = noisy - self.estimate, level, self._turn + 1


def alternate(
    start: np.ndarray,
    fit: Fit,
    filtered: Filter,
    evidence: Evidence,
    plan: Passes,
    on_pass: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """The estimate after all the passes of ``plan``."""
    splitting = Splitting(start, filtered)
    for level in plan.levels(evidence):
        splitting.advance(fit, level, evidence.penalty(level), evidence.most_handed_back(level))
        on_pass()
    return splitting.estimate
