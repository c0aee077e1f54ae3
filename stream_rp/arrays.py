"""The array type used in annotations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""An array whose shape and element type the docstring at hand gives."""
