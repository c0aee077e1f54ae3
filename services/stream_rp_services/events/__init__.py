"""The events stage on the bus, and the delivery of its candidates."""
