"""A script's variables, such as `@length`, filled in when the engine would fill them in."""

import re

from voltvar.opendss.limits import MAX_LINE, Allowance, Refusal

_REFERENCE = re.compile(r"(?<![^\s,=|\"'(\[{])@[^\s,.^=|\"')\]}]*")
_MAX_DEPTH = 30


class Variables:
    def __init__(self) -> None:
        self._values = dict[str, str]()
        self._uses = Allowance(2_000_000, "uses of variables")
        self._characters = Allowance(100_000_000, "characters that come from variables")

    def define(self, name: str, value: str) -> None:
        """As in the engine, `@b=@a` copies what `@a` is now, while `@b=(@a 2 *)` follows later changes of `@a`."""
        head, dot, rest = value.partition(".")
        if head.lower() in self._values:
            value = self._values[head.lower()] + dot + rest
        self._characters.spend(len(value))
        self._values[name.lower()] = value
        self._filled(value, depth=0, strict=False)  # to refuse an endless value at the line that makes it

    def filled(self, value: str) -> str:
        return self._filled(value, depth=0, strict=True)

    def _filled(self, value: str, depth: int, strict: bool) -> str:
        """Unless it is `strict`, a variable that has no value yet stays as it is."""
        if "@" not in value:
            return value
        if depth > _MAX_DEPTH:
            raise Refusal(f"a variable leads back to itself, or lies {_MAX_DEPTH} variables deep. Write its value out")
        length = len(value)

        def value_of(reference: re.Match[str]) -> str:
            nonlocal length
            self._uses.spend()
            if (own := self._values.get(reference[0].lower())) is None:
                if strict:
                    raise Refusal(f"{reference[0][:40]!r} has no value. Set it with `var`")
                return reference[0]
            own = self._filled(own, depth + 1, strict)
            self._characters.spend(len(own))
            length += len(own)
            if length > MAX_LINE:
                raise Refusal(f"its variables make a value of over {MAX_LINE:,} characters. Shorten them")
            return own

        return _REFERENCE.sub(value_of, value)
