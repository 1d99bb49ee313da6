"""History matching."""
