"""What users may rely on. A line of the fixture can gain optional arguments, and nothing else."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import typer

import scalegmrf as sg
from scalegmrf.cli.commands import app

PINNED = Path(__file__).parent / "fixtures" / "public-api.txt"
# Of precision models; not for users.
ENGINE_METHODS = {
    *("check", "estimate", "for_search", "compact_shape", "is_diagonal", "is_tied"),
    *("caveat", "pattern", "pool", "promised_rate", "treats_components_alike"),
}


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(inspect.Signature(parameters))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield f"{name}: {value.__base__.__name__}"
    else:
        yield name + signature(value)
    if inspect.isclass(value):
        fields = (
            {f.name for f in dataclasses.fields(value)}
            if dataclasses.is_dataclass(value)
            else set()
        )
        for member in sorted(vars(value).keys() - ENGINE_METHODS - fields):
            if not member.startswith(("_", "set_")):
                item = getattr(value, member)
                yield f"{name}.{member}" + (signature(item) if callable(item) else "")


def commands():
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        words = ["/".join(p.opts + p.secondary_opts) for p in command.params]
        yield " ".join(["$ scalegmrf", name, *words])


def public_api():
    return [line for name in sg.__all__ for line in describe(name, getattr(sg, name))] + [
        *commands()
    ]


def test_the_public_names_and_signatures_are_as_pinned():
    assert public_api() == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_reference_page_names_everything_public():
    page = (PINNED.parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in sg.__all__ if not re.search(rf"`{name}[`(]", page)] == []


def test_importing_the_package_loads_nothing_heavy():
    program = "import sys, scalegmrf; print({'numba', 'dask', 'sklearn', 'zarr'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
