"""A fingerprint of all the source that can end up in a module's compiled code."""

import hashlib
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

# Parsing whole files instead would slow every start. A match in a docstring does no harm.
_IMPORT = re.compile(
    r"^[ \t]*(?:from +(?P<origin>[\w.]+) +)?import +(?P<names>\((?:#.*|[^)])*\)|.*)", re.MULTILINE
)


@cache
def source_stamp(module: str, file: str) -> str:
    """Covers ``module`` and all of its package that it imports, directly or through others.

    Called kernels, intrinsics and constants all arrive by such imports, and Numba copies them into
    the caller's code.
    """
    path = Path(file).with_suffix("")
    root = (path.parent if path.name == "__init__" else path).parents[module.count(".")]
    digests: dict[str, bytes] = {}
    waiting = {module}
    while waiting:
        name = waiting.pop()
        digests[name], imported = _read(root, name)
        waiting |= imported - digests.keys()
    return hashlib.sha256(b"".join(digests[name] for name in sorted(digests))).hexdigest()[:16]


@cache
def _read(root: Path, module: str) -> tuple[bytes, frozenset[str]]:
    """The digest of a module's source, and the names in its package that may be its imports."""
    stem = root.joinpath(*module.split("."))
    if (path := stem / "__init__.py").is_file():
        package = module
    elif (path := stem.with_suffix(".py")).is_file():
        package = module.rpartition(".")[0]
    else:  # a function or a constant
        return b"", frozenset()
    source, imported = path.read_bytes(), set()
    for statement in _IMPORT.finditer(source.decode()):
        names = re.findall(r"\w[\w.]*", statement["names"])
        if statement["origin"]:
            origin = resolve_name(statement["origin"], package)
            names = [origin, *(f"{origin}.{name}" for name in names)]
        imported |= {name for name in names if name.split(".")[0] == module.split(".")[0]}
    return hashlib.sha256(source).digest(), frozenset(imported)
