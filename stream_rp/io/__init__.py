"""Readers and writers, one module per outside format."""
