"""Spreading work over threads and devices, in bounded memory."""
