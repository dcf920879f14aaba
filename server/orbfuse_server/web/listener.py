"""Where HTTP is served, on a thread of its own."""

import logging
import socket
import ssl
import threading
from contextlib import suppress

import uvicorn

from orbfuse_api.address import Address
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_server.logs import log
from orbfuse_server.rpc.listener import Tls
from orbfuse_server.service.hub import Hub
from orbfuse_server.web.app import make_app

DEFAULT_HTTP = Address("127.0.0.1", 8080)


class WebListener:
    """A running HTTP server.

    Args:
        or_any_port: Take a free port if the address's own is in use.
        grace_s: How long the requests under way may take once it is stopped.
    """

    def __init__(
        self, hub: Hub, address: Address, tls: Tls | None, *, or_any_port: bool, grace_s: float
    ) -> None:
        config = uvicorn.Config(
            make_app(hub),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,  # A URL may hold a token.
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=round(grace_s),
            ssl_certfile=tls.certificate if tls else None,
            ssl_keyfile=tls.key if tls else None,
            ssl_ca_certs=str(tls.client_ca) if tls and tls.client_ca else None,
            ssl_cert_reqs=ssl.CERT_REQUIRED if tls and tls.client_ca else ssl.CERT_NONE,
        )
        config.load()
        listening = _bind(address, or_any_port)
        bound = Address(address.host, listening.getsockname()[1])
        self.url = f"{'https' if tls else 'http'}://{bound}"
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=([listening],), name="http", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        """Take no more requests, and let those under way end."""
        self._server.should_exit = True
        self._thread.join()


def _bind(address: Address, or_any_port: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    with suppress(OSError):
        listening = socket.create_server((address.host, address.port), family=family)
        # Connections inherit this. Without it a body waits 40 ms behind its headers.
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listening
    if not (or_any_port and address.port):
        raise OrbfuseError(
            "CANNOT_LISTEN",
            f"Cannot serve HTTP on {address}: it is in use, or is not this machine's",
            "Stop what uses it, or give another with --http",
        )
    log("http_port_in_use", logging.WARNING, address=str(address))
    return _bind(Address(address.host, 0), or_any_port=False)
