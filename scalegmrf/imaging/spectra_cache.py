"""Keep a bundled prior's eigenvectors on disk, since they take longer than a small image does."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import numpy as np

from scalegmrf.imaging import spectra as spectra_module
from scalegmrf.imaging.spectra import Spectra
from scalegmrf.storage.atomic import atomic_write


def cached_spectra(prior_file: Path, compute: Callable[[], Spectra]) -> Spectra:
    """What ``compute`` gave for this file and this code. Without a writable place, it runs anew."""
    try:
        sources = prior_file.read_bytes() + Path(spectra_module.__file__).read_bytes()
    except OSError:  # The package was installed as an archive.
        return compute()
    key = hashlib.sha256(sources).hexdigest()
    paths = [folder / f"{prior_file.stem}-spectra.npz" for folder in _folders(prior_file)]
    for path in paths:
        # Damage raises exceptions of many types, and any of them only costs the computation.
        with suppress(Exception), path.open("rb") as file, np.load(file) as saved:
            if saved["key"] == key:
                values = {field.name: saved[field.name] for field in fields(Spectra)}
                shape, remove_mean = values.pop("patch_shape"), values.pop("remove_mean")
                return Spectra(tuple(shape.tolist()), bool(remove_mean), **values)
    spectra = compute()
    for path in paths:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path, overwrite=True) as output:
                np.savez(output, key=key, **vars(spectra))
            break
    return spectra


def _folders(prior_file: Path) -> Iterator[Path]:
    """Where Numba keeps compiled kernels too: in the package, or else in the user's cache."""
    yield prior_file.parents[1] / "__pycache__"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if cache.is_absolute():
        yield cache / "scalegmrf"
