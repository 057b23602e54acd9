"""Messages whose remedies are data, which Python, the shell and R each spell in their own way.

Write a remedy into any f-string::

    raise DataError(f"Fill the gaps in, or pass {option(missing='drop')}.")

It stays there as a marked piece of JSON, so the text can be joined, pickled and saved like any other. `spell` turns it
into ``missing="drop"``, ``--missing drop`` or ``missing = "drop"``. DataError, FitWarning and `Fit.diagnostics` do so;
whatever else shows such text must call `spell`.
"""

import json
import os
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

# Unicode keeps these two for a program's own use, and `repr` escapes them, so a quoted name cannot hold a remedy.
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"
_REMEDY = re.compile(f"{_OPEN}([^{_OPEN}{_CLOSE}]*){_CLOSE}")
_language = ContextVar("language", default="python")


def option(name: str | None = None, /, **setting: Any) -> str:
    """An option: ``option(missing="drop")``, ``option(subject=...)`` for any value, ``option("thin")``."""
    if name is not None:
        return _marked({"name": name})
    ((name, value),) = setting.items()
    return _marked({"option": name} if value is ... else {"option": name, "value": _plain(value)})


def phrase(python: str, *, shell: str | None = None, r: str | None = None) -> str:
    """Words that differ by language and are no option. Those not given are Python's."""
    return _marked({"python": python, "shell": python if shell is None else shell, "r": python if r is None else r})


def prior_option(name: str) -> str:
    """One part of the `priors` option."""
    return phrase(f"Priors({name}=...)", shell=f"--priors {name.rstrip('_')}=...", r=f"the prior {name.rstrip('_')}")


def spell(text: str, language: str | None = None) -> str:
    """The text as a user of "python", "shell" or "r" reads it. The default is the language of `speaking`."""
    language = language or _language.get()
    setting = _SETTINGS[language]

    def spelt(found: re.Match[str]) -> str:
        try:
            remedy = json.loads(found[1])
            if "name" in remedy:
                return _flag(remedy["name"]) if language == "shell" else remedy["name"]
            return setting(remedy["option"], remedy.get("value", ...)) if "option" in remedy else remedy[language]
        except (ValueError, TypeError, LookupError, AttributeError):  # a damaged file's, or a later release's
            return found[1]

    return _REMEDY.sub(spelt, text)


@contextmanager
def speaking(language: str) -> Iterator[None]:
    """Spell the errors, warnings and reports that are shown within this block for "python", "shell" or "r"."""
    if language not in _SETTINGS:
        raise ValueError(f"The language must be one of {', '.join(_SETTINGS)}, not {language!r}.")
    token = _language.set(language)
    try:
        yield
    finally:
        _language.reset(token)


def shell_word(text: str, windows: bool = os.name == "nt") -> str:
    """One argument as this system's shell needs it. cmd.exe knows only double quotes, which PowerShell takes too."""
    if not windows:
        return shlex.quote(text)
    if re.fullmatch(r"[\w./\\:+-]+", text):
        return text
    # Backslashes are literal, except before a quote.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", text).replace('"', '""') + '"'


def _marked(remedy: dict[str, Any]) -> str:
    return f"{_OPEN}{json.dumps(remedy)}{_CLOSE}"


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return {"shown": repr(value)}


def _literal(value: Any, words: tuple[str, str, str], vector: str) -> str:
    """A value in a language that has these words for false, true and nothing."""
    if isinstance(value, str):
        escaped = (f"\\{c}" if c in '"\\' else c if c.isprintable() else repr(c)[1:-1] for c in value)
        return f'"{"".join(escaped)}"'
    if isinstance(value, list):
        return vector.format(", ".join(_literal(item, words, vector) for item in value))
    if value is None or isinstance(value, bool):
        return words[2 if value is None else value]
    return value["shown"] if isinstance(value, dict) else str(value)


def _in_python(name: str, value: Any) -> str:
    return f"{name}=" if value is ... else f"{name}={_literal(value, ('False', 'True', 'None'), '[{}]')}"


def _in_r(name: str, value: Any) -> str:
    return f"{name} =" if value is ... else f"{name} = {_literal(value, ('FALSE', 'TRUE', 'NULL'), 'c({})')}"


def _in_shell(name: str, value: Any) -> str:
    if value is ... or isinstance(value, bool):
        return _flag(f"no_{name}" if value is False else name)
    if isinstance(value, list):
        value = ",".join(f'"{item}"' if "," in str(item) else str(item) for item in value)
    # A lone comma or full stop would be lost in the sentence's own punctuation.
    word = f'"{value}"' if value in (",", ".") else shell_word(str(value))
    return f"{_flag(name)} {word}"


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


_SETTINGS: dict[str, Callable[[str, Any], str]] = {"python": _in_python, "shell": _in_shell, "r": _in_r}
