"""A lowest and a highest value, such as a bus's voltage limits or a device's range."""

from typing import NamedTuple, Self

from voltvar.runtime.types import Array


class Limits(NamedTuple):
    lowest: Array
    highest: Array

    @property
    def span(self) -> Array:
        return self.highest - self.lowest

    def hold(self, values: Array) -> Array:
        """For each value, whether it lies within its limits. NaN does not."""
        return (self.lowest <= values) & (values <= self.highest)

    def clip(self, values: Array) -> Array:
        return values.clip(self.lowest, self.highest)

    def narrowed(self, margin: Array | float) -> Self:
        return type(self)(self.lowest + margin, self.highest - margin)
