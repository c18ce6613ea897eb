"""A small read-only HTTP server on 127.0.0.1."""

import os
import re
import sys
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple

HOST = "127.0.0.1"
# A site whose own name has been pointed at 127.0.0.1 sends that name. Any port passes, since a tunnel may change it.
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]+)?", re.IGNORECASE)
_MOST_CLIENTS = 32  # at once, so that idle ones cannot use up the threads and sockets that the field's links need
_SILENCE_S = 5.0  # after which a client is dropped
_POLL_S = 0.1


class Route(NamedTuple):
    content_type: str
    text: Callable[[], str]


class Server(ThreadingTCPServer):
    """It serves from the moment that it is made. Each client has a thread, and `close` waits for none of them."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows, that would also take a port that is in use
    request_queue_size = _MOST_CLIENTS

    def __init__(self, port: int, routes: Mapping[str, Route]) -> None:
        super().__init__((HOST, port), _Handler)
        self.routes = routes
        self.url = f"http://{HOST}:{self.server_address[1]}/"
        self.one_at_a_time = threading.Lock()  # many threads that compute would crowd out the one that decides
        self._free_slots = threading.Semaphore(_MOST_CLIENTS)
        threading.Thread(target=self.serve_forever, args=[_POLL_S], name="page", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free_slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._free_slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that goes away is no error."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """Its base class refuses every method but GET."""

    server: Server
    timeout = _SILENCE_S

    def do_GET(self) -> None:
        route = self.server.routes.get(self.path.partition("?")[0])
        if not _LOOPBACK_HOST.fullmatch(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open this page as {HOST} or localhost")
        elif route is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            self._answer(route)

    def version_string(self) -> str:
        return "voltvar"

    def log_message(self, format: str, *args: Any) -> None:
        """The service's output is kept for what happens on the feeder."""

    def _answer(self, route: Route) -> None:
        with self.server.one_at_a_time:
            body = route.text().encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", route.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)
