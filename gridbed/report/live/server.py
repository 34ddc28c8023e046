"""Serves the live page on loopback. It answers GET for two paths, and opens no file that a request names.

With an operator's controls it also takes POST at `/operate`. Every local user can reach a loopback port, so that needs
a token, which only the printed address holds and no reply contains.
"""

import errno
import json
import secrets
import socketserver
import sys
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from gridbed.report.live.follower import Follower
from gridbed.report.live.view import TimeRange, live_page, page_state
from hil.operator_inbox import send_request
from sim.engine.stop_token import RunAborted
from sim.errors import InputError

HOST = "127.0.0.1"
_ALLOWED_HOSTS = (HOST, "localhost", "[::1]")
_MAX_BODY_BYTES = 32_768


class LiveServer(ThreadingHTTPServer):
    """The HTTP server behind `gridbed watch`. Port 0 picks a free one."""

    # On Windows, SO_REUSEADDR would let it bind to a port that is in use.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, folder: Path, port: int = 0, operable: bool = False) -> None:
        self.page = live_page(folder, operable).encode(errors="replace")
        self.token = secrets.token_urlsafe(24) if operable else None
        """What a request to operate must present; None for a read-only page."""
        self._follower = Follower(folder)
        self._lock = threading.Lock()
        try:
            super().__init__((HOST, port), _Handler)
        except OSError as error:
            reason = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise InputError(
                f"cannot listen on {HOST}:{port}: {reason}. Give another --port, or none"
            ) from None

    def server_bind(self) -> None:
        """Bind without the DNS lookup that `HTTPServer` makes, which is slow on a closed lab network."""
        socketserver.TCPServer.server_bind(self)

    @property
    def url(self) -> str:
        """Return the page's address."""
        return f"http://{HOST}:{self.server_address[1]}/"

    @property
    def private_url(self) -> str:
        """Return the address to give to the user. Any token is in its fragment, which a browser never sends."""
        return f"{self.url}#token={self.token}" if self.token else self.url

    def operate(self, action: str, argument: str) -> str:
        """Pass an action to the run that the page shows, and return what was done."""
        return send_request(self._follower.latest_folder(), action, argument)

    def state_json(self, zoom: TimeRange | None, cached_key: str) -> bytes:
        """Poll the run folder, and return the page's state as JSON."""
        with self._lock:
            return json.dumps(page_state(self._follower.poll(), zoom, cached_key, bool(self.token))).encode()


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 30

    def handle(self) -> None:
        """Handle a connection, which the browser may drop at any time."""
        with suppress(ConnectionError):
            super().handle()

    def parse_request(self) -> bool:
        """Parse a request, and reject it unless it is addressed to this machine and its method is served."""
        if not super().parse_request():
            return False
        # The Host check defeats DNS rebinding. The port is ignored, since a tunnel may change it.
        host = self.headers.get("Host", "").lower()
        name, _, port = host.rpartition(":")
        if port.isdigit():
            host = name
        if host not in _ALLOWED_HOSTS:
            self._send(HTTPStatus.FORBIDDEN, f"Open {self.server.url}".encode())
            return False
        is_action = self.server.token and (self.command, self.path) == ("POST", "/operate")
        if self.command != "GET" and not is_action:
            self._send(HTTPStatus.METHOD_NOT_ALLOWED, b"This page is read-only.")
            return False
        return True

    def do_GET(self) -> None:
        """Serve the page at `/`, and its state at `/state`."""
        path, _, query = self.path.partition("?")
        if path == "/":
            self._send(HTTPStatus.OK, self.server.page, "text/html")
        elif path == "/state":
            self._send_state(dict(parse_qsl(query)))
        else:
            self._send(HTTPStatus.NOT_FOUND, f"Open {self.server.url}".encode())

    def do_POST(self) -> None:
        """Carry out an operator's action: a JSON object with `action` and `argument`."""
        # Read first: closing a connection with unread data may discard the reply.
        length = self.headers.get("Content-Length", "")
        body = self.rfile.read(min(int(length), _MAX_BODY_BYTES)) if length.isdecimal() else b""
        if not self._is_authorised():
            message = b"Only the whole address that gridbed watch --operate printed can operate. Open that."
            self._send(HTTPStatus.FORBIDDEN, message)
            return
        try:
            request = json.loads(body)
            action = str(request["action"])
            argument = str(request.get("argument", ""))
        except (ValueError, KeyError, TypeError):
            self._send(HTTPStatus.BAD_REQUEST, b"Send a short JSON object with action and argument.")
            return
        try:
            outcome = self.server.operate(action, argument)
            status = HTTPStatus.OK
        except InputError as error:
            outcome = str(error)
            status = HTTPStatus.BAD_REQUEST
        except (RunAborted, OSError) as error:
            outcome = str(error)
            status = HTTPStatus.CONFLICT
        self._send(status, outcome.encode(errors="replace"))

    def _is_authorised(self) -> bool:
        """Return whether a request has the token, and does not come from another page."""
        own_origin = f"http://{self.headers['Host']}"
        presented = self.headers.get("Authorization", "").encode(errors="replace")
        has_token = secrets.compare_digest(presented, f"Bearer {self.server.token}".encode())
        return has_token and self.headers.get("Origin", own_origin) == own_origin

    def _send_state(self, query: dict[str, str]) -> None:
        zoom = None
        if "from" in query or "to" in query:
            with suppress(KeyError, ValueError):
                zoom = TimeRange(int(query["from"]) * 10**6, int(query["to"]) * 10**6)
            if not zoom or zoom.start_ns >= zoom.end_ns:
                self._send(HTTPStatus.BAD_REQUEST, b"from and to are whole Unix milliseconds, in order.")
                return
        state = self.server.state_json(zoom, query.get("cached", ""))
        self._send(HTTPStatus.OK, state, "application/json")

    def _send(self, status: HTTPStatus, body: bytes, media_type: str = "text/plain") -> None:
        self.send_response(status)
        headers = {
            "Content-Type": f"{media_type}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Allow": "GET",
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "Cross-Origin-Resource-Policy": "same-origin",
        }
        if self.server.token:
            # Inside another page's frame, a button could be clicked unawares.
            headers["X-Frame-Options"] = "DENY"
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: a line for each poll would scroll the page's address out of sight."""
