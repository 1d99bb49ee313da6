"""Emulators: one interface, `EmulatorModel`, and a module or a package for each model."""
