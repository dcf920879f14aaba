"""What a client and a server agree on before the first call."""

import ipaddress
from dataclasses import dataclass
from typing import Self

DEFAULT_ADDRESS = "127.0.0.1:50051"
MAX_CONTENT_BYTES = 16 << 20
MAX_REQUEST_BYTES = MAX_CONTENT_BYTES + (64 << 10)


@dataclass(frozen=True, slots=True)
class Address:
    """A host and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read ``HOST:PORT`` or ``[IPV6]:PORT``, or raise ValueError."""
        host, _, port = text.strip().rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = str(ipaddress.IPv6Address(host[1:-1]))
        elif not host or not all(letter.isalnum() or letter in ".-_" for letter in host):
            raise ValueError(text)
        if not (port.isascii() and port.isdigit() and int(port) < 65_536):
            raise ValueError(text)
        return cls(host, int(port))

    @property
    def is_loopback(self) -> bool:
        """Whether it is plainly this machine. No name is looked up."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
