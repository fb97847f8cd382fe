"""The suite reaches every model, and the manual owns up to each exception."""

from pathlib import Path

import scalegmrf as sg
from scalegmrf.precision.base import PrecisionModel
from tests.conformance.cases import CASES, EXCEPTIONS


def test_every_public_precision_model_is_tried():
    public = {name: getattr(sg, name) for name in sg.__all__}
    classes = {name: each for name, each in public.items() if isinstance(each, type)}
    models = {name for name, each in classes.items() if issubclass(each, PrecisionModel)}
    assert "Dense" in models
    assert models <= {case.names[0] for case in CASES}


def test_the_manual_gives_the_reason_for_each_exception():
    lines = (Path(__file__).parents[2] / "docs" / "guarantees.md").read_text("utf-8").splitlines()
    for reasons in EXCEPTIONS.values():
        for name, reason in reasons.items():
            assert any(f"`{name}`" in line and reason in line for line in lines), name
