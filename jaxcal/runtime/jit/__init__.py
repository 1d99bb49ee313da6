"""Compiling quickly, and keeping compiled code between processes."""
