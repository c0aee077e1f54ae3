"""The sliding-buffer engine: from whitened strain to single-detector triggers."""
