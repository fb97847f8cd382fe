"""Moving components from where they add least to clusters that other components hide."""

import numpy as np
from scipy import sparse

from scalegmrf.em.moves import cheapest_merges, typical_precision
from scalegmrf.em.run import Iterate
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import Responsibilities, responsibilities
from scalegmrf.fitting.starts.hidden_clusters import HiddenCluster, hidden_cluster

_LEAST_SHARE = 0.02  # of a row, below which it says little about a component's shape
_CHANCE_GAIN = 10.0  # nats; about the most that the best candidate gains in a true Gaussian


class Relocations:
    """The moves that a sample of (m, n) rows suggests. Its (m,) weights count rows."""

    def __init__(
        self, X: np.ndarray, weights: np.ndarray, iterate: Iterate, rng: np.random.Generator
    ) -> None:
        assert iterate.moments is not None
        assert iterate.floor is not None
        parameters = iterate.parameters
        bounds, members, shares, _ = responsibilities(X, Scorer.of(parameters), _LEAST_SHARE)
        self._shares = sparse.csr_array((shares, members, bounds), (len(bounds) - 1, len(X)))
        # EM fits the rows as if blurred by the floor. Unblurred, tied values would look dense.
        blurred = X + np.sqrt(np.atleast_2d(iterate.floor).max(axis=0)) * rng.normal(size=X.shape)
        typical = typical_precision(parameters)
        clusters: dict[int, HiddenCluster] = {}
        for k, component in enumerate(parameters.components):
            own = slice(bounds[k], bounds[k + 1])
            rows = members[own]
            found = hidden_cluster(
                blurred[rows], weights[rows] * shares[own], component, typical, rng
            )
            if found.gain > _CHANCE_GAIN:
                clusters[k] = found
        self._clusters = sorted(clusters.items(), key=lambda item: -item[1].gain)
        self._merges = cheapest_merges(parameters, iterate.moments)

    def __len__(self) -> int:
        """How many can be made at once."""
        return min(len(self._clusters), len(self._merges))

    def applied(self, count: int) -> Responsibilities:
        """The shares of the rows once the cheapest merges have made room for the best clusters."""
        shares = self._shares
        owners = np.repeat(np.arange(shares.shape[0]), np.diff(shares.indptr))
        heirs, taken, newcomers = np.arange(shares.shape[0]), np.zeros(shares.nnz), owners.copy()
        for (_, given_up, taker), (host, cluster) in zip(
            self._merges[:count], self._clusters, strict=False
        ):
            own = slice(shares.indptr[host], shares.indptr[host + 1])
            heirs[given_up], taken[own], newcomers[own] = taker, cluster.shares, given_up
        moved = sparse.csr_array(
            (
                np.r_[shares.data * (1 - taken), shares.data * taken],
                (np.r_[heirs[owners], newcomers], np.tile(shares.indices, 2)),
            ),
            shares.shape,
        )
        moved.eliminate_zeros()
        bounds, members = moved.indptr.astype(np.int64), moved.indices.astype(np.int32)
        return Responsibilities(bounds, members, moved.data, np.zeros(shares.shape[1]))
