"""Configs and the command."""
