"""The search for Python programs and notebooks. Heavy imports wait until a name is used."""
