"""Checkpoints: every restart's state, with what identifies the fit that it belongs to."""

import json
import time
from typing import Any

import numpy as np

from scalegmrf.em.run import Run
from scalegmrf.errors import FormatError
from scalegmrf.progress import logger
from scalegmrf.storage import archive
from scalegmrf.storage.archive import Record
from scalegmrf.storage.atomic import check_writable, remove_leftovers
from scalegmrf.storage.locations import Location, StorageOptions, look_up, reaching, redact
from scalegmrf.storage.parameter_arrays import prefixed, unprefixed
from scalegmrf.storage.run_state import pack_run, unpack_run

_MOST_TIME_SAVING = 0.1  # as a share of the fit's


class Checkpoint:
    """One checkpoint file, and the runs that it holds or is about to hold."""

    def __init__(self, path: Location, storage_options: StorageOptions) -> None:
        """Reads the file if it is there, and fails now if it could not be written later."""
        self._path, self._storage_options = path, storage_options
        self._saved: list[Run] = []
        self._next_save = 0.0
        self._stamp: dict[str, Any] | None = None  # of the file as we last read or wrote it
        self.identity: dict[str, Any] = {}
        self.runs: list[Run] = []
        self.seed: int | None = None
        with reaching(path, storage_options):
            remove_leftovers(path, storage_options)
            check_writable(path, overwrite=True, storage_options=storage_options)
            self._stamp = self._look()
            if self._stamp is not None:
                self._read()

    def claim(self, identity: dict[str, Any]) -> None:
        """Record facts about this fit. Raises ValueError if the file disagrees with any."""
        differences = [
            key if key.startswith("the ") else f"{key} (was {self.identity[key]}, now {value})"
            for key, value in identity.items()
            if self.identity.get(key, value) != value
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {redact(self._path)} belongs to another fit, which differs in "
                f"{', '.join(differences)}. Repeat the original call, or choose another path."
            )
        self.identity |= identity

    def save_if_due(self) -> None:
        """Save, unless iterations are so quick that saving each would slow the fit."""
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write the runs, if they changed. Once a checkpoint exists, a failure is only logged.

        Raises ValueError if another fit has written the file in the meantime.
        """
        runs, started = list(self.runs), time.monotonic()
        if list(map(id, runs)) == list(map(id, self._saved)):
            return
        arrays: dict[str, np.ndarray] = {}
        plain_runs = []
        for number, run in enumerate(runs):
            plain, own = pack_run(run)
            plain_runs.append(plain)
            arrays |= prefixed(str(number), own)
        meta = {"identity": self.identity, "seed": self.seed, "runs": plain_runs}
        version = archive.STUDENT_T_VERSION if self.identity.get("degrees_of_freedom") else 2
        try:
            self._write(Record("checkpoint", meta, arrays, version))
            self._saved = runs
        except OSError as error:
            if not self._saved:
                raise
            # The last checkpoint is still whole, and the fit is worth more than the next one.
            logger.warning("Could not update the checkpoint %s: %s", redact(self._path), str(error))
        self._next_save = started + (time.monotonic() - started) / _MOST_TIME_SAVING

    def _write(self, record: Record) -> None:
        exists = self._require_no_rival()
        try:
            archive.write_record(
                self._path,
                record,
                overwrite=exists,
                storage_options=self._storage_options,
                compress=False,
            )
        except FileExistsError:  # another fit made its first save during ours
            self._require_no_rival()
        else:
            self._stamp = self._look()

    def _require_no_rival(self) -> bool:
        """Raise if the file has become another fit's. Returns whether there is a file."""
        stamp = self._look()
        if stamp is not None and stamp != self._stamp:
            meta = self._record().meta
            ours = json.loads(json.dumps([self.identity, self.seed]))
            if [meta.get("identity"), meta.get("seed")] != ours:
                raise ValueError(
                    f"The checkpoint {redact(self._path)} belongs to another fit, which saved it "
                    "while this one ran. Give each fit a path of its own."
                )
        return stamp is not None

    def _look(self) -> dict[str, Any] | None:
        """The file's size, time, inode or ETag: whatever its file system changes with a write."""
        return look_up(self._path, self._storage_options)

    def _record(self) -> Record:
        record = archive.read_record(self._path, self._storage_options)
        if record.kind != "checkpoint":
            raise FormatError(
                f"{redact(self._path)} holds a {record.kind}, not a checkpoint. "
                "Give the checkpoint a path of its own."
            )
        return record

    def _read(self) -> None:
        record = self._record()
        with archive.interpreting(self._path):
            self.identity = {"degrees_of_freedom": None, **record.meta["identity"]}
            self.seed = int(record.meta["seed"])
            self.runs = [
                unpack_run(
                    plain, unprefixed(str(number), record.arrays), self.identity, record.version
                )
                for number, plain in enumerate(record.meta["runs"])
            ]
        self._saved = list(self.runs)
