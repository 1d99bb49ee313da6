"""A treed GP, for simulators that jump."""
