"""Every name, argument and flag of every release is still there."""

import argparse
import json
from dataclasses import fields, is_dataclass
from functools import reduce
from inspect import Parameter, signature
from pathlib import Path

import pandas as pd
import pytest

import sivi_numpyro as sn
from sivi_numpyro.cli.arguments import build_parser
from sivi_numpyro.regression.fitted import FittedGLMM

LINES = [line for line in Path(__file__).with_name("released.txt").read_text().splitlines() if line[0] != "#"]
SIGNATURES = [line for line in LINES if line.endswith(")")]
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("$")]
ATTRIBUTES = [line.partition(":")[::2] for line in LINES if ":" in line]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def find(name):
    first, *rest = name.split(".")
    return reduce(getattr, rest, FittedGLMM if first == "FittedGLMM" else getattr(sn, first))


def parsed(line):
    name, _, arguments = line[:-1].partition("(")
    return name, list(signature(eval(f"lambda {arguments}: None")).parameters.values())


def faults(old, function):
    """Why a call that suited the parameters `old` might not suit `function`, or mean something else."""
    new = signature(function).parameters
    in_order = [one.name for one in new.values() if one.kind in POSITIONAL]
    for at, one in enumerate(old):
        if one.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            if one.kind not in [other.kind for other in new.values()]:
                yield f"{one} is gone"
        elif one.name not in new:
            yield f"{one.name} is gone"
        elif one.kind in POSITIONAL and in_order[at : at + 1] != [one.name]:
            yield f"{one.name} has moved"
        elif one.kind != new[one.name].kind == Parameter.POSITIONAL_ONLY:
            yield f"{one.name} cannot be named"
    for one in new.values():
        is_required = one.default is Parameter.empty and one.kind in (*POSITIONAL, Parameter.KEYWORD_ONLY)
        if is_required and one.name not in [other.name for other in old]:
            yield f"{one.name} is new and required"


def test_released_signatures_hold():
    found = [(name, fault) for name, old in map(parsed, SIGNATURES) for fault in faults(old, find(name))]
    # Two releases gave this one place to different arguments. The last test shows that both work.
    assert found == [("SpatialGLMM.offsets", "available has moved")]


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda b, a, *, c: 0, lambda a, b, /, c: 0, lambda a, b, c, d: 0]
)
def test_a_changed_signature_is_noticed(changed):
    old = parsed("f(a, b, *, c)")[1]
    assert list(faults(old, changed)) and not list(faults(old, lambda a, b, c, d=1: 0))


def test_released_attributes_and_flags_are_there():
    for name, attributes in ATTRIBUTES:
        owner = find(name)
        own = {*dir(owner), *(one.name for one in (fields(owner) if is_dataclass(owner) else ()))}
        assert set(attributes.split()) <= own, name
    (commands,) = (one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    for command, *flags in COMMANDS:
        assert set(flags) <= set(commands.choices[command]._option_string_actions), command


def test_the_copy_has_every_signature_on_record(shared):
    copied = [(name, [[one.name, one.kind.name] for one in old]) for name, old in map(parsed, SIGNATURES)]
    records = [json.loads(path.read_text()) for path in shared.glob("released/*/surface.json")]
    assert records and [item for record in records for item in record.items() if item not in copied] == []


@pytest.mark.parametrize(("family", "part"), [("poisson", ""), ("delta_gamma", "positive")])
def test_a_specification_answers_as_it_did_in_each_release(family, part):
    spec = sn.SpatialGLMM("y ~ u + s(v) + offset(log(w))", family, coords=("a", "b"), offset="km (net)")
    columns, expected = pd.Index(["km (net)", "w"]), ["log(w)", "`km (net)`"]
    assert spec.offsets(columns) == spec.offsets(available=iter(columns)) == expected
    assert spec.offsets(part, columns) == spec.offsets(name=part, available=columns) == expected
    assert spec.side.products == [["1"], ["u"]] and spec.side.columns == ["u"]
    assert list(map(str, spec.side.calls)) == ["field()", "s(v)", "offset(log(w))"]
    assert spec.families[part].name == family.removeprefix("delta_")
