"""The versions of the package and of its results, in a module that any layer may import."""

__version__ = "0.3.0"

ENGINE_VERSION = 5
"""Raise it when the same strain gives other triggers, by a change of conditioning or filtering."""
RANKING_VERSION = 7
"""Raise it when the same triggers give other rankings or slides.

Chunks and backgrounds name both, and are added only to their like. tests/test_stored.py fails if
rankings move while both stay.
"""
