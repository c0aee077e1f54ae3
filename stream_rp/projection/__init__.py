"""Randomized linear algebra. Nothing here knows of gravitational waves."""
