"""Emulators of stochastic simulators whose noise varies."""
