"""The error that asks the user to correct something."""


class InputError(ValueError):
    """A file or setting cannot be used. The message names it and gives the cause."""
