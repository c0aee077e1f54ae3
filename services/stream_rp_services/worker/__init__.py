"""The worker stage on the bus."""
