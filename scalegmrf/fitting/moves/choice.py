"""Which components to split and merge."""

import numpy as np

from scalegmrf.em.moves import Cut, Moves, cheapest_merges, splits_into
from scalegmrf.em.run import Iterate
from scalegmrf.fitting.steps import Expectation


def reseeding(iterate: Iterate, found: Expectation) -> Moves:
    """A new start for each component that has lost its rows."""
    return growth(iterate, found, len(found.moments.counts)) if found.may_reseed else Moves()


def growth(iterate: Iterate, found: Expectation, n_components: int) -> Moves:
    """Splits that bring the mixture up to ``n_components``, all of them with rows."""
    counts = found.moments.counts
    starved = np.flatnonzero(counts < min(0.5, counts.mean() / 2))  # under half a row
    twins = np.append(starved, np.arange(len(counts), n_components))
    return Moves(splits=splits_into(twins, _priorities(iterate, found)) if len(twins) else ())


def merges_and_cuts(iterate: Iterate, found: Expectation, cuts: list[Cut]) -> Moves:
    """The cheapest merges, to make room for as many of ``cuts`` as they can."""
    merges = cheapest_merges(iterate.parameters, found.moments)[: len(cuts)] if cuts else []
    return Moves(
        tuple((k, taker) for _, k, taker in merges),
        tuple((cut.host, k) for cut, (_, k, _) in zip(cuts, merges, strict=False)),
        tuple(cuts[: len(merges)]),
    )


def merges_and_splits(iterate: Iterate, found: Expectation, most: int) -> Moves:
    """With no rows to go by: up to ``most`` of the cheaper merges, and splits of the largest."""
    most = min(most, len(found.moments.counts) // 3)  # each move takes three components
    if not most:
        return Moves()
    merges = cheapest_merges(iterate.parameters, found.moments)
    pairs = [(k, taker) for _, k, taker in merges[: min((len(merges) + 1) // 2, most)]]
    given_up, takers = np.transpose(pairs)
    priorities = _priorities(iterate, found)
    priorities[takers] = 0
    return Moves(tuple(pairs), splits_into(given_up, priorities))


def _priorities(iterate: Iterate, found: Expectation) -> np.ndarray:
    """Split the largest components first, but not those that are no wider than the floor."""
    moments, floor = found.moments, 0 if iterate.floor is None else iterate.floor
    return moments.counts * np.where((moments.variances <= floor).all(axis=1), 1e-9, 1)
