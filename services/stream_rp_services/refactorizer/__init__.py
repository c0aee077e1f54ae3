"""The refactorizer stage on the bus, and its factor files."""
