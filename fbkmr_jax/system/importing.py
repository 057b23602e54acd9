"""Importing JAX, pandas and matplotlib without the garbage collector, which would add a fifth to their time."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def import_quickly(name: str) -> ModuleType:
    """Those imports make a million objects and no garbage."""
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        if not gc.get_freeze_count():  # this makes them all old at once, where two collections would look at each
            gc.freeze()
            gc.unfreeze()
        gc.enable()
