"""A program that was written against any release finds the same names, parameters and flags today."""

from collections import namedtuple
from dataclasses import make_dataclass

import click
import pytest

import svcqr_cvx as sv
from tests.released import record
from tests.released.compatibility import breaks
from tests.released.surface import Entry, command_entries, member_entry, python_entries, surface
from tests.test_docstrings import CLASSES, QUICK


def test_every_released_use_is_still_allowed():
    assert breaks(record.read(), surface(inherited=True)) == []


@pytest.mark.parametrize("name", QUICK)
def test_a_fit_has_its_released_attributes(name):
    X, y, _ = sv.datasets.make_spatial(80, random_state=0)
    model = getattr(sv, name)(**QUICK[name]).fit(X[["u", "v", "x1"]], y)
    names = [entry.name for entry in record.read() if entry.name.startswith(f"{name}.")]
    members = {each.removeprefix(f"{name}.") for each in names}
    members.discard("estimators_")  # only a fit of several quantiles has it
    assert {member for member in members if not hasattr(model, member)} == set()


def test_the_surface_has_every_public_class_and_nothing_from_other_packages():
    names = {entry.name.removeprefix("datasets.") for entry in surface()}
    assert {kind.__name__ for kind in CLASSES} <= names
    assert {"Problem.objective", "Problem.y", "Model.levels_", "Dual.rows", "svcqr fit linear --alpha"} <= names
    assert names.isdisjoint({"Model.get_params", "Model.set_fit_request", "Bands.count"})


def test_recording_only_adds(tmp_path):
    path = tmp_path / "signatures.jsonl"
    old = {Entry("f", "call", ("a",)), Entry("gone", "attribute")}
    new = {Entry("f", "call", ("a", "b="))}
    assert [record.add(entries, path) for entries in (old, new, new)] == [2, 1, 0]
    assert record.read(path) == old | new


def faults(before, after):
    return [sentence.partition(": ")[2] for sentence in breaks(set(before), set(after))]


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (lambda a, b=1: 0, lambda a=1, b=1, c=1, *, d=1: 0, []),
        (lambda *, a, b: 0, lambda b, a: 0, []),
        (lambda a, /: 0, lambda b: 0, []),
        (lambda *, a=1: 0, lambda *, b=1: 0, ["a is no longer taken by name"]),
        (lambda a: 0, lambda a, /: 0, ["a is no longer taken by name"]),
        (lambda a: 0, lambda *, a: 0, ["a is no longer at position 1"]),
        (lambda a=1: 0, lambda b=1, a=1: 0, ["a is no longer at position 1"]),
        (lambda a=1: 0, lambda a: 0, ["a is now required"]),
        (lambda a: 0, lambda a, b: 0, ["b is now required"]),
        (lambda a: 0, lambda a, *, b: 0, ["b is now required"]),
        (lambda *rest: 0, lambda: 0, ["further positional arguments are no longer taken"]),
        (lambda **rest: 0, lambda: 0, ["further keyword arguments are no longer taken"]),
        (lambda: 0, None, ["the call is gone"]),
    ],
)
def test_changes_to_a_function(before, after, expected):
    assert faults(python_entries("f", before), python_entries("f", after)) == expected


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (1, property(), []),
        (lambda self, a: 0, staticmethod(lambda a: 0), []),
        (lambda self, a=1: 0, lambda self, a: 0, ["a is now required"]),
        (lambda self: 0, property(), ["the method is gone"]),
        (property(), lambda self: 0, ["the attribute is gone"]),
        (classmethod(lambda cls: 0), lambda self: 0, ["the call is gone"]),
    ],
)
def test_changes_to_a_member(before, after, expected):
    then, now = (member_entry("C.m", type("C", (), {"m": each}), "m") for each in (before, after))
    assert faults([then], [now]) == expected


def test_a_name_may_not_go():
    assert faults([Entry("Problem.links", "attribute")], []) == ["the attribute is gone"]


def test_a_constructor_may_not_need_more():
    before, after = (python_entries("C", make_dataclass("C", fields)) for fields in (["a"], ["a", "b"]))
    assert faults(before, after) == ["b is now required"]


def test_a_tuple_may_not_grow():
    before = python_entries("T", namedtuple("T", "a b"))
    after = python_entries("T", namedtuple("T", "a b c", defaults=[0]))
    assert faults(before, after) == ["it no longer unpacks into a, b"]


def flag(*names, **settings):
    return click.Option(names or ["--x"], **settings)


def argument(name="file", **settings):
    return click.Argument([name], **settings)


def fit_command(*params):
    return command_entries("svcqr", click.Group(commands=[click.Command("fit", params=list(params))]))


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ([argument()], [argument("data"), argument("more", required=False), flag()], []),
        ([flag(required=True)], [flag("-x", "--x", required=True)], []),
        ([flag(type=click.Choice(["a"]))], [flag()], []),
        ([flag("-x", "--x")], [flag()], ["the flag is gone"]),
        ([flag()], [flag(required=True)], ["--x is now required"]),
        ([], [flag(required=True)], ["--x is now required"]),
        ([flag(is_flag=True)], [flag()], ["it takes 1 values and not 0"]),
        ([flag(multiple=True)], [flag()], ["it can no longer be repeated"]),
        ([flag(type=click.Choice(["a", "b"]))], [flag(type=click.Choice(["a"]))], ["b is no longer a choice"]),
        ([argument()], [], ["file is no longer at position 1"]),
        ([argument(required=False)], [argument()], ["file is now required"]),
        ([], [argument()], ["file is now required"]),
    ],
)
def test_changes_to_a_command(before, after, expected):
    assert faults(fit_command(*before), fit_command(*after)) == expected


def test_a_subcommand_may_not_go():
    assert "svcqr fit: the command is gone" in breaks(fit_command(), command_entries("svcqr", click.Group()))
