"""Pulses that carry any unitary between two bosonic registers (arXiv:2209.09396)."""

import lazy_loader

# The exports are listed in __init__.pyi and load on first use, so `--help` never waits for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
