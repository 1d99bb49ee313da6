"""Emulators: one interface, and one module for each model."""
