"""Tells an address that only this host can reach."""

import ipaddress


def is_loopback(host: str) -> bool:
    """No name but "localhost" counts, as what the others lead to can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
