"""Which exposures are selected among, and in which groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.text.messages import option

ALWAYS = -1
FACTOR_INCLUSION = 0.5  # the prior probability of an input that is no exposure


@dataclass(frozen=True)
class Selection:
    """Each exposure's group, numbered by first member so that the labels' order and spelling change nothing."""

    group: tuple[int, ...]  # ALWAYS for an exposure that is always kept
    labels: tuple[str, ...] | None  # each exposure's group label, where the user gave groups

    @property
    def selects(self) -> bool:
        return max(self.group) != ALWAYS

    def with_factors(self, names: Sequence[str]) -> "Selection":
        """With the inputs of the kernel's other factors, each in a group of its own."""
        groups = (max(self.group) + 1 + k for k in range(len(names)))
        return Selection((*self.group, *groups), None if self.labels is None else (*self.labels, *names))

    def membership(self) -> np.ndarray:
        """(exposures, exposures): whether two exposures share a group. One that is always kept stands alone."""
        group = np.array(self.group)
        return (group[:, None] == group) & (group != ALWAYS) | np.eye(len(group), dtype=bool)


def resolve_selection(
    exposures: Sequence[str], selection: Any, groups: Mapping[str, Sequence[str]] | None, isotropic: bool
) -> Selection:
    """Turn the `selection` and `groups` options into group numbers."""
    if isinstance(selection, str) and selection == "auto":
        selection = not isotropic
    if isinstance(selection, bool | np.bool_):
        candidates = set(exposures) if selection else set()
    elif isinstance(selection, str | Mapping) or not hasattr(selection, "__iter__"):
        raise unavailable("selection", selection, 'Choose "auto", True, False or a list of exposures.')
    else:
        candidates = {_exposure(name, exposures, "selection") for name in selection}
    label = _group_labels(exposures, groups)
    if isotropic and (candidates or label):
        raise DataError(
            f"The isotropic kernel has one r for all exposures, so it cannot select. Use {option(kernel='ard')}."
        )
    if kept := [name for name in label if name not in candidates]:
        raise DataError(
            f"groups holds {', '.join(kept)}, which the selection option always keeps. "
            "A group's members are selected among: take them out of the group, or turn selection on for them."
        )
    numbers: dict[tuple[bool, str], int] = {}
    group = tuple(
        numbers.setdefault((name in label, label.get(name, name)), len(numbers)) if name in candidates else ALWAYS
        for name in exposures
    )
    return Selection(group, tuple(label.get(name, name) for name in exposures) if label else None)


def _group_labels(exposures: Sequence[str], groups: Mapping[Any, Any] | None) -> dict[str, str]:
    if groups is None:
        return {}
    if not isinstance(groups, Mapping):
        raise DataError('groups must map labels to exposures, such as {"traffic": ["pm25", "ec"]}.')
    labels: dict[str, str] = {}
    for label, members in groups.items():
        names = [members] if isinstance(members, str) or not hasattr(members, "__iter__") else list(members)
        if not names:
            raise DataError(f"The group {label!r} is empty. Name its exposures, or leave it out.")
        if str(label) in labels.values():
            raise DataError(f"Two groups are named {str(label)!r}. Rename one.")
        for member in names:
            name = _exposure(member, exposures, f"The group {label!r}")
            if name in labels:
                raise DataError(f"{name!r} is in the groups {labels[name]!r} and {label!r}. Put it in one, once.")
            labels[name] = str(label)
    if clash := [name for name in exposures if name not in labels and name in labels.values()]:
        raise DataError(f"The group {clash[0]!r} has the name of an exposure outside it. Rename the group.")
    return labels


def _exposure(name: Any, exposures: Sequence[str], where: str) -> str:
    name = str(name)
    alike = [known for known in exposures if known.strip().casefold() == name.strip().casefold()]
    if name in exposures or len(alike) == 1:
        return name if name in exposures else alike[0]
    hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, exposures, 1))
    raise DataError(f"{where} names {name!r}, which is not among the exposures ({', '.join(exposures)}).{hint}")
