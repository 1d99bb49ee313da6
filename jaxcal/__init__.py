"""Calibration of computer models on JAX.

The public names are listed in `__init__.pyi`. Each loads on first use, so that importing jaxcal is instant, changes no
global state and creates no array.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "__version__"]
