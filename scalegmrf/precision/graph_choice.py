"""A learned graph as EM carries it from step to step, and the rule for when to choose it again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.precision.base import Evidence, Problem

# Each new choice makes the next wait for twice the movement. So graphs settle, and EM cannot cycle.
_GROWTH = 4.0
# Of the mean squared change in log variances. Beyond it, these are simply other rows.
_LARGE_MOVEMENT = 0.5


@dataclass(frozen=True)
class GraphChoice:
    """A graph, and a summary of the rows for which it was chosen."""

    mask: np.ndarray
    """(n, n) and boolean, with its diagonal."""
    log_precisions: np.ndarray
    """(n,): the logarithm of the diagonal of the dense estimate."""
    rows: float
    n_choices: int

    @classmethod
    def behind(cls, problem: Problem) -> Self | None:
        """The last step's choice, or the graph of a model that kept no record of one."""
        if (choice := cls.from_state(problem.state)) or not problem.inferred_share:
            return choice
        assert problem.previous is not None
        Q = problem.previous
        return cls(Q != 0, np.log(Q.diagonal()), problem.n_samples, 1)

    @classmethod
    def from_state(cls, state: dict[str, np.ndarray]) -> Self | None:
        """The inverse of ``state``; None for the state of another kind of model."""
        if "graph_bits" not in state:
            return None
        n = len(state["graph_log_precisions"])
        mask = np.unpackbits(state["graph_bits"], count=n * n).reshape(n, n).astype(bool)
        rows, n_choices = state["graph_counts"]
        return cls(mask, state["graph_log_precisions"], float(rows), int(n_choices))

    def state(self) -> dict[str, np.ndarray]:
        return {
            "graph_bits": np.packbits(self.mask),
            "graph_log_precisions": self.log_precisions,
            "graph_counts": np.array([self.rows, self.n_choices]),
        }

    def still_suits(self, log_precisions: np.ndarray, rows: float, evidence: Evidence) -> bool:
        """Whether the rows are about as many, and differ by little more than sampling error.

        Final tests must be of these very rows.
        """
        if evidence.is_final:
            return np.array_equal(log_precisions, self.log_precisions)
        movement = np.mean((log_precisions - self.log_precisions) ** 2)
        allowed = min(2 / rows * _GROWTH ** min(self.n_choices - 1, 50), _LARGE_MOVEMENT)
        return bool(movement <= allowed and self.rows / 2 < rows < 2 * self.rows)


def count_edges(mask: np.ndarray) -> int:
    """Of a symmetric mask that holds its diagonal."""
    return (int(np.count_nonzero(mask)) - len(mask)) // 2
