"""The live page, which only listens to the bus."""
