"""The gap between simulator and reality."""
