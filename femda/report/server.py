"""Serves one page and its data on the loopback address, from threads that never touch the estimate."""

import secrets
import signal
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from ..runtime.errors import FemdaError
from .page import Page, policy

_ADDRESS = "127.0.0.1"
_HOSTS = (_ADDRESS, "localhost")  # with any port, since a tunnel may have its own


class _Handler(BaseHTTPRequestHandler):
    server: "Server"
    timeout, server_version, sys_version = 10, "femda", ""

    def do_GET(self) -> None:
        # Another name is how a foreign site would reach this address, by DNS rebinding.
        hosts = [host.lower().partition(":") for host in self.headers.get_all("Host", [])]
        if len(hosts) != 1 or hosts[0][0] not in _HOSTS or not (hosts[0][2] or "0").isdigit():
            self.send_error(HTTPStatus.FORBIDDEN, f"Ask for {self.server.url}")
            return
        tag, page = self.server.current
        if self.path == "/":
            self._send(HTTPStatus.OK, "text/html", page.html(is_live=True), tag)
        elif self.path != "/data.json":
            self.send_error(HTTPStatus.NOT_FOUND)
        elif self.headers.get("If-None-Match") == tag:
            self._send(HTTPStatus.NOT_MODIFIED, "application/json", "", tag)
        else:
            self._send(HTTPStatus.OK, "application/json", page.update(), tag)

    def _send(self, status: HTTPStatus, kind: str, text: str, tag: str) -> None:
        body = text.encode()
        self.send_response(status)
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body)), "ETag": tag}
        headers |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        headers |= {"Cross-Origin-Resource-Policy": "same-origin", "Content-Security-Policy": self.server.policy}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass


class Server(socketserver.ThreadingTCPServer):
    """Port 0 takes any that is free. A page must not change once it is published."""

    allow_reuse_address = daemon_threads = True
    block_on_close, request_queue_size = False, 64

    def __init__(self, port: int, page: Page) -> None:
        if not 0 <= port <= 65535:
            raise FemdaError(f"A port is a number from 0 to 65535, not {port}. Try --serve 8000.")
        self.policy = policy(is_live=True) + "; frame-ancestors 'none'"
        self.publish(page)
        try:
            super().__init__((_ADDRESS, port), _Handler)
        except OSError as error:
            raise FemdaError(
                f"Cannot serve on port {port}: {error.strerror}. Choose another, or --serve 0 for any that is free."
            ) from None
        self.url = f"http://{_ADDRESS}:{self.server_address[1]}/"
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        # A browser that leaves early raises SIGPIPE, on which PETSc ends the process. New threads inherit the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})
        self.serve_forever(0.1)

    def publish(self, page: Page) -> None:
        self.current = f'"{secrets.token_hex(8)}"', page

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # a browser may go away at any time
            super().handle_error(request, client_address)

    def close(self) -> None:
        self.shutdown()
        self.server_close()
