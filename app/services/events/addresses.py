"""Where a webhook may lead: to a public address over HTTPS, or into a network that the operator has named."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

import httpx2

from app.errors import BadInput

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

MAX_URL_LENGTH = 2000

_PORTS = range(1, 65536)

_NAT64 = IPv6Network("64:ff9b::/96")  # its last four bytes are the IPv4 address that is reached
_GLOBAL_UNICAST = IPv6Network("2000::/3")
# `is_global` passes these in some or all versions of Python.
_NOT_PUBLIC = [
    ip_network("168.63.129.16/32"),  # Azure's host agent
    ip_network("192.0.0.0/24"),  # protocol assignments, among them Oracle Cloud's metadata
    ip_network("192.88.99.0/24"),  # 6to4 relays
    ip_network("2001::/23"),  # protocol assignments, among them Teredo tunnels
    ip_network("2002::/16"),  # 6to4 tunnels
    ip_network("3fff::/20"),  # documentation
]


def parse(text: str) -> httpx2.URL:
    try:
        url = httpx2.URL(text)
        is_whole = url.scheme in ("http", "https") and bool(url.host) and (url.port is None or url.port in _PORTS)
    except (httpx2.InvalidURL, UnicodeError):
        is_whole = False
    if not is_whole:
        raise BadInput("invalid_request", "`url` must look like https://example.org/hooks/glycast.")
    if url.userinfo:
        raise BadInput("invalid_request", "`url` must hold no user or password. Check the signature instead.")
    return url


def may_reach(address: Address, scheme: str, allowed: Sequence[Network]) -> bool:
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    if any(address in network for network in allowed):
        return True
    return scheme == "https" and _is_public(address)


def _is_public(address: Address) -> bool:
    if isinstance(address, IPv6Address):
        if address in _NAT64:
            return _is_public(IPv4Address(address.packed[-4:]))
        if address not in _GLOBAL_UNICAST:
            return False
    return address.is_global and not address.is_multicast and not any(address in each for each in _NOT_PUBLIC)


def check(url: httpx2.URL, found: Sequence[Address], allowed: Sequence[Network]) -> None:
    """Refuse a new webhook that could never be delivered to. Each attempt checks its own address anyway."""
    may_be_found_later = not found and url.scheme == "https"
    if not may_be_found_later and not any(may_reach(address, url.scheme, allowed) for address in found):
        detail = "`url` must be HTTPS and lead to a public address, unless GLYCAST_WEBHOOK_ALLOW names its network."
        raise BadInput("url_not_allowed", detail)
