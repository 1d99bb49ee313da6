"""Errors, precision, keys, devices, threads, chunked maps and progress."""
