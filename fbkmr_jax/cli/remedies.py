"""Rephrasing the library's messages for someone who types flags."""

import re
import shlex

_SWITCHES = ("standardize", "intercept", "robust", "progress", "selection")
_VALUED = (
    "outcome|exposures|covariates|family|event|groups|subject|kernel|log|missing|priors|subsets|combine|solver|"
    "max_rank|warmup|draws|thin|chains|seed|checkpoint|executor|device|precision|table|encoding|delimiter|decimal"
)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PHRASES = {
    'diagnostics()["wild_rows"]': "diagnostics.csv",
    "more warmup, draws or thin": "more --warmup, --draws or --thin",
    "max_rank": "--max-rank",
}
_PATTERN = re.compile(
    rf"Priors\((?P<prior>\w+?)_?=\.\.\.\)"
    rf"|(?<![\w/\\-])(?P<option>{_VALUED}|{'|'.join(_SWITCHES)})="
    rf"(?:(?P<value>{_QUOTED}|True|False|-?\d+)|\[(?P<names>(?:(?:{_QUOTED})(?:, )?)+)\]|(?![\w/\\]))"
    rf"|(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    # The user's own names are quoted, and are matched only so as to be passed over.
    rf"|(?<!\w)(?:{_QUOTED})"
)


def as_flags(message: str) -> str:
    """Turn `missing='drop'` into `--missing drop`, `robust=False` into `--no-robust`, and so on."""
    return _PATTERN.sub(_rephrase, message)


def _rephrase(found: re.Match[str]) -> str:
    if found["prior"]:
        return f"--priors {found['prior']}=..."
    if not found["option"]:
        return _PHRASES.get(found["phrase"], found[0])
    flag, value = found["option"].replace("_", "-"), found["value"]
    if found["names"]:
        names = (f'"{name[1:-1]}"' if "," in name else name[1:-1] for name in re.findall(_QUOTED, found["names"]))
        return f"--{flag} {shlex.quote(','.join(names))}"
    if value is None or value == "True":
        return f"--{flag}"
    if value == "False" and flag in _SWITCHES:
        return f"--no-{flag}"
    if value[0] in "'\"":
        # A lone comma or full stop would be lost in the sentence's own punctuation.
        value = value if value[1:-1] in (",", ".") else shlex.quote(value[1:-1])
    return f"--{flag} {value}"
