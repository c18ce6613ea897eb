"""MkDocs hooks that make the site read the pages as GitHub does, so that one text serves both."""

import re
from typing import Any


def on_config(config: Any) -> None:
    config.mdx_configs["toc"]["slugify"] = _anchor


def on_page_content(html: str, **_: Any) -> str:
    """GitHub needs a backslash before a bar in a table, even in code, where MkDocs would show it."""
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)


def _anchor(heading: str, separator: str) -> str:
    without_punctuation = re.sub(r"[^\w -]", "", heading)
    return without_punctuation.lower().replace(" ", separator)
