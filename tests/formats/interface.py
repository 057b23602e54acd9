"""What a release offered to programs, as data.

With a release first on the path, this writes the file that later ones are held to:

    python tests/formats/interface.py tests/formats/interface_4.json
"""

import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import click

import fbkmr_jax as fb
from fbkmr_jax.cli import main

# Reached by a module's path in the notebooks and the manual.
OTHER_NAMES = [
    "fbkmr_jax.data.simulation.true_h",
    "fbkmr_jax.simulation.true_h",
    "fbkmr_jax.families.family.Family",
    "fbkmr_jax.families.FAMILIES",
    "fbkmr_jax.choices.FAMILIES",
    "fbkmr_jax.choices.LINKS",
    "fbkmr_jax.cli.commands.main",
]


def signature(function):
    """Each parameter as "name" or "name=default", by how it may be given."""
    found = {"positional": [], "keyword": [], "any_keyword": False}
    for name, each in inspect.signature(function).parameters.items():
        shown = getattr(each.default, "__name__", None) or repr(each.default)
        if each.kind is each.VAR_KEYWORD:
            found["any_keyword"] = True
        elif name != "self":
            text = name if each.default is each.empty else f"{name}={shown}"
            found["keyword" if each.kind is each.KEYWORD_ONLY else "positional"].append(text)
    return found


def described(thing):
    """A signature, or None for what is read and not called."""
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    return signature(thing) if callable(thing) and not is_error and not hasattr(thing, "__set__") else None


def flags():
    """Each command's flags, named as in "fit --seed"."""
    found = {}
    for name, command in {"fbkmr": main, **main.commands}.items():
        for option in (each for each in command.params if isinstance(each, click.Option)):
            default = option.to_info_dict()["default"]
            found[f"{name} {option.opts[0]}"] = {
                "spellings": [*option.opts, *option.secondary_opts],
                "choices": list(getattr(option.type, "choices", ())),
                "default": default if isinstance(default, str | int) else None,
                "required": option.required,
                "switch": option.is_flag,
                "repeats": option.multiple,
            }
    return found


def names():
    """What the package exports and its reference documents, with the classes' own members."""
    reference = (Path(fb.__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    documented = [*re.findall(r"^::: (\S+)", reference, re.M), *OTHER_NAMES]
    found = {
        name: described(pkgutil.resolve_name(name)) for name in (*(f"fbkmr_jax.{n}" for n in fb.__all__), *documented)
    }
    for name in documented:
        if isinstance(owner := pkgutil.resolve_name(name), type):
            members = [member for member in vars(owner) if not member.startswith("_")]
            found |= {f"{name}.{member}": described(getattr(owner, member)) for member in members}
    return found


if __name__ == "__main__":
    offered = {"names": names(), "flags": flags()}
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        + "\n}"
        for part, found in offered.items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
