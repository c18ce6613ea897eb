"""Fill the page. Everything but the figures goes in as text."""

import math
from base64 import b64encode
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def render(images: Mapping[str, bytes], name: str = "page.html", **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"rounded": rounded, "floored": floored}
    template = environment.get_template(name)
    return template.render(images={key: b64encode(image).decode() for key, image in images.items()}, **content)


def rounded(value: float, digits: int = 3) -> str:
    """At least so many significant digits, and no exponent."""
    if not math.isfinite(value):
        return "unknown"
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 6) if value else 0
    return f"{value:,.{decimals}f}".replace("-", "−")


def floored(percent: float) -> str:
    """Never rounded up, so that 100% means all."""
    return f"{math.floor(round(percent * 10, 4)) / 10:g}".replace("-", "−")
