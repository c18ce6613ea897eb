"""The status page, its JSON and the metrics, served on one port."""

import json
from collections.abc import Callable
from dataclasses import asdict
from importlib.util import find_spec

from voltvar.errors import InputError
from voltvar.live.watch.facts import Facts
from voltvar.live.watch.page import page_html, script
from voltvar.live.watch.server import HOST, Route, Server

DEFAULT_PORT = 8050
_FORMAT = {"format": "voltvar.status", "format_version": 1}


def open_site(facts: Callable[[], Facts], port: int, may_take_another: bool) -> Server:
    routes = {
        "/": Route("text/html; charset=utf-8", lambda: page_html(facts())),
        "/refresh.js": Route("text/javascript; charset=utf-8", script),
        "/status.json": Route("application/json", lambda: json.dumps(_FORMAT | asdict(facts()))),
        "/metrics": _metrics_route(facts),
    }
    try:
        return Server(port, routes)
    except OSError as error:
        if may_take_another:
            return Server(0, routes)
        raise InputError(
            f"The status page cannot have port {port} of {HOST} ({error.strerror}). Give another with --port, where 0 "
            "is any free one."
        ) from None


def _metrics_route(facts: Callable[[], Facts]) -> Route:
    """Its library is part of an extra, so it is imported only here."""
    if not find_spec("prometheus_client"):
        raise InputError('The service needs prometheus-client. Install it with `pip install "voltvar[live]"`.')
    from voltvar.live.watch.metrics import CONTENT_TYPE, metrics_text

    return Route(CONTENT_TYPE, lambda: metrics_text(facts()))
