"""Correlation functions."""
