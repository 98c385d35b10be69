"""The HTTP server: cheroot, with limits that keep clients from using up the daemon's resources."""

import socket
import ssl
import threading
from typing import Any

import structlog
from cheroot import wsgi
from cheroot.ssl.builtin import BuiltinSSLAdapter

from adapters.errors import InputError
from adapters.threads import in_thread
from moacs_operator.config.file import credential
from moacs_operator.config.options import Api, host_and_port
from moacs_operator.web.serving.app import LARGEST_BODY, App

log = structlog.get_logger()

_THREADS = _WAITING = 100  # so that the daemon always has file descriptors left
_LARGEST_HEADERS = 32 * 1024
_SILENT_SECONDS = 10


class Tls(BuiltinSSLAdapter):
    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        """Leave the handshake to a worker. One silent client would otherwise block all others."""
        wrapped = self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        return wrapped, {"wsgi.url_scheme": "https"}


def tls_of(settings: Api) -> Tls | None:
    """Raises InputError."""
    if not settings.cert_file:
        return None
    cert, key = credential(settings.cert_file), credential(settings.key_file or settings.cert_file)
    try:
        # With no password, OpenSSL would ask for it on the terminal.
        return Tls(str(cert), str(key), private_key_password="-")
    except (ssl.SSLError, ValueError):
        cause = "they are not a PEM certificate and its key, or the key has a passphrase"
    except OSError as error:
        cause = str(error.strerror)
    raise InputError(
        f"[api] cert_file or key_file cannot be used: {cause}. Check {cert} and {key}."
    )


class Server(wsgi.Server):
    max_request_header_size = _LARGEST_HEADERS
    # The application refuses a smaller excess itself, in JSON.
    max_request_body_size = 16 * LARGEST_BODY

    def __init__(self, listen: str, app: App, tls: Tls | None) -> None:
        super().__init__(
            host_and_port(listen),
            app,
            _THREADS,
            server_name="moacs",
            request_queue_size=_WAITING,
            timeout=_SILENT_SECONDS,
            accepted_queue_size=_WAITING,
            accepted_queue_timeout=1,
        )
        self.ssl_adapter = tls

    def begin(self) -> None:
        """Raises OSError. The threads end with the process, so no client can delay a stop."""
        in_thread(self.prepare).result()  # its workers inherit that they are daemon threads
        threading.Thread(target=self.serve, daemon=True).start()

    def error_log(self, msg: str = "", level: int = 20, traceback: Any = False) -> None:
        """These are about clients that hang up, or do not speak TLS."""
        log.debug("A connection to the API failed", error=msg)
