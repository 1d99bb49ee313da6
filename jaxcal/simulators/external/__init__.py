"""Simulators outside JAX: black boxes and programs."""
