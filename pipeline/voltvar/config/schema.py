"""What the sections of `params.yaml` are built from."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Layers = Annotated[list[Annotated[int, Field(ge=1, le=4096)]], Field(min_length=1, max_length=8)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """With other values, by dotted name. They are not checked."""
        for dotted, value in changes.items():
            name, _, inner = dotted.partition(".")
            self = self.model_copy(update={name: getattr(self, name).changed({inner: value}) if inner else value})
        return self

    def _require_order(self, smaller: str, larger: str, *, strictly: bool) -> Self:
        low, high = getattr(self, smaller), getattr(self, larger)
        if low > high or (strictly and low == high):
            raise ValueError(f"{smaller} ({low}) must be {'below' if strictly else 'at most'} {larger} ({high})")
        return self
