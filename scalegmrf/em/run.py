"""The state of one EM run between two steps, which is also what a checkpoint holds of it."""

import math
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.shortlist import SignatureModel


class Phase(StrEnum):
    """What a run is doing."""

    GROWING = auto()
    """Splitting components until there are K. This is part of the start."""
    CLIMBING = auto()
    TRIAL = auto()
    """Climbing after some moves, which will be undone unless they gain."""


class Move(StrEnum):
    """What a trial tries."""

    SPLITS = auto()
    """Merges, and splits of the largest components."""
    CUTS = auto()
    """Merges, and components for the clusters that rows have shown."""
    LEAP = auto()


@dataclass(frozen=True)
class Objective:
    """What an E-step measured of the parameters that it was given, in nats per row."""

    on_rows: float
    """On the step's own rows."""
    is_whole: bool = True
    """Whether those were all the rows."""
    on_monitor: float | None = None
    """On a sample that never changes. Two batches differ by far more than a step gains."""

    def __sub__(self, other: "Objective") -> float:
        if self.is_whole and other.is_whole:
            return self.on_rows - other.on_rows
        if self.on_monitor is None or other.on_monitor is None:
            return math.inf
        return self.on_monitor - other.on_monitor


@dataclass(frozen=True)
class Step:
    """One entry of a run's history."""

    n_rows: int
    """The rows that it read; 0 if it was part of the start."""
    objective: Objective
    """During a trial, that of the parameters that the run would fall back on."""


@dataclass(frozen=True)
class Iterate:
    """Parameters, with what the M-step made them from."""

    parameters: Parameters
    moments: Moments | None = None
    """None if the parameters came from elsewhere, and may not suit the precision model."""
    floor: np.ndarray | None = None
    """What was added to the variances: (n,), or (K, n) where some components reach a pile."""
    is_rough: bool = False
    """Whether the solvers were allowed to stop early."""
    signatures: SignatureModel | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Progress:
    """How the last step went, in nats per row."""

    gain: float = math.inf
    """Over the best objective before it."""
    outlook: float = 0.0
    """What is still to come if gains go on shrinking as they do."""
    sampling_loss: float = 0.0
    """What the parameters lose by being fitted to only so many rows."""
    steps_behind: int = 0
    """Steps since the best objective."""


@dataclass(frozen=True)
class Run:
    """All that the next step depends on."""

    latest: Iterate
    batch_rows: int | None = None
    """None for all the rows."""
    phase: Phase = Phase.CLIMBING
    history: tuple[Step, ...] = ()
    progress: Progress = Progress()
    best_objective: Objective | None = None
    best: Iterate | None = None
    """The iterate with that objective, if the run may return to it."""
    most_moves: int = 0
    """How many components the next trial may move."""
    trial_gain: float = math.inf
    """What the last trial gained, which is the guess for the next."""
    move: Move = Move.SPLITS
    """That of the trial under way."""
    trial_lead: float = -math.inf
    """Over the best objective, at the trial's last step."""
    longest_leap: float = 0.0
    leap_outlook: float = 0.0
    """What further leaps should gain, going by the last ones."""
    shortlist_width: float | None = None
    """In nats; None if every row meets every component."""
    n_reseeded: int = 0
    """Components that were re-seeded after losing their rows."""
    origin: str | None = None
    """A digest of the parameters of a warm start."""
