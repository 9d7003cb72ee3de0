"""Where a client comes from."""

import ipaddress
from functools import lru_cache


@lru_cache(maxsize=1024)
def origin_of(address: str) -> str:
    """The address, or for IPv6 its /64 network, all of which one host usually commands."""
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address.partition("%")[0])
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((parsed, 64), strict=False))


@lru_cache(maxsize=1024)
def is_loopback(address: str) -> bool:
    parsed = ipaddress.ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback
