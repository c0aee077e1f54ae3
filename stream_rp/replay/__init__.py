"""Stored strain through the four stages, by function calls."""
