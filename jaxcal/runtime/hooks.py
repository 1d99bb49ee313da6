"""Lets an object offer a method that a higher layer implements, such as `emulator.save`."""

import importlib
from typing import Any


def later(module: str) -> Any:
    """Imported at the call, so that the layers' imports still run one way, and slow libraries load only when used."""
    return importlib.import_module(f"jaxcal.{module}")
