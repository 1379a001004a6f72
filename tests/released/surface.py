"""The public surface of the package, as entries that can be stored and compared."""

import ast
import importlib
import inspect
import pkgutil
import re
import textwrap
from functools import cache
from typing import NamedTuple

import click

import svcqr_cvx as sv
from svcqr_cvx.cli.main import svcqr

RESULTS = {"Bands", "Dual", "LocalReport", "Sample", "SpatialSample", "Summary", "TrueEffects", "Verdict"}
RESULTS |= {"ModelCheck"}
"""Types that users are given and do not import. They are found by name, since their modules may move."""


class Entry(NamedTuple):
    """One fact about a public name. What ``parts`` holds depends on the kind.

    ============  ==========================================================================================
    Kind          Parts
    ============  ==========================================================================================
    call, method  The parameters as Python writes them, with a bare ``=`` for a default. A method needs an
                  instance, and a call does not.
    attribute     Nothing
    tuple         The fields into which it unpacks
    command       The arguments, as positional parameters
    needs         The flags that a command requires, each with its spellings joined by ``|``
    flag          The number of values that it takes, and then "repeats" if it gathers them from several uses
    choices       The values that a flag or an argument takes, if it has a list of them
    ============  ==========================================================================================
    """

    name: str
    kind: str
    parts: tuple[str, ...] = ()


def surface(inherited=False):
    """Every entry of the package. With ``inherited``, also what its classes get from other packages."""
    things = {name: getattr(sv, name) for name in sv.__all__}
    things |= {f"datasets.{name}": getattr(sv.datasets, name) for name in sv.datasets.__all__}
    things |= result_types()
    entries = {entry for name, thing in things.items() for entry in python_entries(name, thing, inherited)}
    return entries | set(command_entries("svcqr", svcqr))


@cache
def result_types():
    found = {}
    for each in pkgutil.walk_packages(sv.__path__, "svcqr_cvx."):
        if each.name.endswith("__main__"):
            continue
        for name, thing in vars(importlib.import_module(each.name)).items():
            if name in RESULTS and inspect.isclass(thing) and is_ours(thing):
                assert found.setdefault(name, thing) is thing, f"Two classes are named {name}."
    return found


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("svcqr_cvx")


def python_entries(name, thing, inherited=False):
    yield Entry(name, "call", parameters(thing)) if callable(thing) else Entry(name, "attribute")
    if not inspect.isclass(thing):
        return
    if hasattr(thing, "_fields"):
        yield Entry(name, "tuple", thing._fields)
    names = {member for owner in filter(is_ours, thing.__mro__) for member in declared_by(owner)}
    names.update(fitted_attributes(thing))
    if inherited:
        names.update(dir(thing))
    for member in names:
        if not member.startswith("_"):
            yield member_entry(f"{name}.{member}", thing, member)


def declared_by(owner):
    """The names in the body of a class, and those that its methods assign to ``self``."""
    # scikit-learn puts descriptors such as set_fit_request into the body of every subclass.
    body = {name for name, member in vars(owner).items() if type(member).__name__ != "RequestMethod"}
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(owner))))
    stores = [node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    assigned = {node.attr for node in stores if ast.unparse(node.value) == "self"}
    return body | assigned | set(inspect.get_annotations(owner))


def fitted_attributes(owner):
    """Those that the docstring lists. A fit sets them by name, so the source of the class does not show them."""
    heads = re.findall(r"^(\w+_(?:, \w+_)*)(?: :.*)?$", inspect.getdoc(owner) or "", re.M)
    return {name for head in heads for name in head.split(", ")}


def member_entry(name, owner, member):
    stored = inspect.getattr_static(owner, member, None)
    if isinstance(stored, classmethod | staticmethod):
        return Entry(name, "call", parameters(getattr(owner, member)))
    if inspect.isfunction(stored):
        return Entry(name, "method", parameters(stored.__get__(owner)))
    return Entry(name, "attribute")


def parameters(function):
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else ...)
        for each in signature.parameters.values()
    ]
    text = str(inspect.Signature(bare)).strip("()")
    return tuple(text.replace("=Ellipsis", "=").replace(",", "").split())


def command_entries(name, command):
    params = command.get_params(click.Context(command, **command.context_settings))
    arguments = [each for each in params if isinstance(each, click.Argument)]
    options = [each for each in params if isinstance(each, click.Option)]
    yield Entry(name, "command", (*map(argument_part, arguments), "/") if arguments else ())
    yield Entry(name, "needs", tuple(sorted("|".join(each.opts) for each in options if each.required)))
    for position, argument in enumerate(arguments, 1):
        yield from choice_entries(f"{name} argument {position}", argument)
    for option in options:
        values = 0 if option.is_flag or option.count else option.nargs
        for flag in option.opts + option.secondary_opts:
            yield Entry(f"{name} {flag}", "flag", (str(values), "repeats") if option.multiple else (str(values),))
            yield from choice_entries(f"{name} {flag}", option)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_entries(f"{name} {word}", subcommand)


def argument_part(argument):
    if argument.nargs == -1:
        return f"*{argument.name}"
    return argument.name if argument.required else f"{argument.name}="


def choice_entries(name, param):
    if isinstance(param.type, click.Choice):
        yield Entry(name, "choices", tuple(sorted(map(str, param.type.choices))))
