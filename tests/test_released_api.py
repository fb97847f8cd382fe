"""Every call that release 0.2.0 took is still taken. Its list of signatures is never edited."""

import ast
import re
from pathlib import Path

from tests.test_public_api import public_api

RELEASED = Path(__file__).parent / "fixtures" / "public-api-0.2.0.txt"


def by_name(lines):
    return dict(re.fullmatch(r"(\$ \w+ \S+|[\w.]+)(.*)", line).groups() for line in lines)


def parameters(signature):
    """The positional names in order, all the names, and those that a call must give."""
    found = ast.parse(f"def f{signature}: ...").body[0].args
    positional, keywords = ([each.arg for each in kind] for kind in (found.args, found.kwonlyargs))
    required = positional[: len(positional) - len(found.defaults)]
    required += [name for name, given in zip(keywords, found.kw_defaults, strict=True) if not given]
    return positional, {*positional, *keywords, *["**"] * bool(found.kwarg)}, set(required)


def still_serves(name, old, new):
    if name.startswith("$"):
        return set(re.split("[ /]", old)) <= set(re.split("[ /]", new))
    if not (old.startswith("(") and new.startswith("(")):
        return old == new
    (order, names, required), (new_order, new_names, new_required) = map(parameters, (old, new))
    return new_order[: len(order)] == order and names <= new_names and new_required <= required


def test_names_and_arguments_have_only_been_added():
    released, today = by_name(RELEASED.read_text("utf-8").splitlines()), by_name(public_api())
    assert released.keys() - today.keys() == set()
    assert [
        name for name, old in released.items() if not still_serves(name, old, today[name])
    ] == []


def test_the_comparison_tells_an_addition_from_a_break():
    assert still_serves("f", "(a, b=1, *, c=2)", "(a=0, b=3, d=4, *, e=5, c=2)")
    for broken in ["(a, d=4, b=1, *, c=2)", "(a, b=1)", "(a, b, *, c=2)", "(a, *, b=1, c=2)"]:
        assert not still_serves("f", "(a, b=1, *, c=2)", broken)
    assert not still_serves("$ scalegmrf fit", " store --quiet/-q", " store --quiet")
