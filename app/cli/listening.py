"""The socket that `glycast serve` listens on."""

import errno
import socket
import sys
import time

from app.errors import Unavailable

BACKLOG = 2048  # connections that wait to be accepted
# Linux deals connections evenly to the sockets that share a port. With one socket, one process may take most.
CAN_SHARE_PORT = sys.platform == "linux"
_POLL_S = 0.1

# "Every address" is none that a browser can open, so the loopback address is shown for it.
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def bind(host: str, port: int, advice: str = "Try --port.") -> socket.socket:
    """Bind the socket at once, so that a port in use is told before anything is started."""
    family = socket.AF_INET6 if _is_ipv6(host) else socket.AF_INET
    listener = socket.socket(family, proto=socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise Unavailable("cannot_listen", f"Cannot listen on {host}:{port}: {error.strerror}. {advice}") from error
    return listener


def bind_for_metrics(host: str, port: int, public: socket.socket) -> socket.socket:
    """Requests are told apart by their port, so it must differ from the public one even on another address."""
    advice = "Change GLYCAST_METRICS_PORT or GLYCAST_METRICS_HOST."
    if port == public.getsockname()[1]:
        raise Unavailable("cannot_listen", f"The metrics cannot have the API's port, {port}. {advice}")
    listener = bind(host, port, advice)
    listener.listen(BACKLOG)
    return listener


def sharing_port(bound: socket.socket) -> socket.socket:
    """A socket of this process's own on the address of one that is bound and does not listen."""
    listener = socket.socket(bound.family, proto=socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    listener.bind(bound.getsockname())
    return listener


def wait_for_listener(bound: socket.socket) -> None:
    """Until some process listens on a socket's address."""
    while True:
        with socket.socket(bound.family) as client:
            if client.connect_ex(bound.getsockname()) != errno.ECONNREFUSED:
                return
        time.sleep(_POLL_S)


def url_of(host: str, listener: socket.socket) -> str:
    """The URL to show. The port is read from the socket, since the system chooses one for `--port 0`."""
    host = _LOOPBACK_FOR.get(host, host)
    if _is_ipv6(host):
        host = f"[{host}]"
    _, port, *_ = listener.getsockname()
    return f"http://{host}:{port}"


def _is_ipv6(host: str) -> bool:
    return ":" in host
