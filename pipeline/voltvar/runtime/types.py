"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Net: TypeAlias = Any  # pandapower's net, which has no usable annotations
