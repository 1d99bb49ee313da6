"""Reasons to trust or doubt a result."""
