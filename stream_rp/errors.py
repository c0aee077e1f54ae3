"""The errors that ask the user to correct something."""


class InputError(ValueError):
    """A file or setting cannot be used. The message names it and gives the cause.

    Examples
    --------
    >>> import stream_rp
    >>> try:
    ...     stream_rp.GaussianSketch(100, k=200)
    ... except stream_rp.InputError as error:
    ...     print(error)
    k is 200, but must lie between 1 and the 100 samples projected
    """


class ChunkError(InputError):
    """Some chunks of a replay have failed. The others are stored, and the same call goes on."""


class NewerFormatError(InputError):
    """A file is whole, but comes from a later release."""
