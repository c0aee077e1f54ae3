"""Coloured noise and injected signals."""
