"""Keeps a lab process off every other address."""

import sys

from oslo_utils import netutils

LOOPBACK = "127.0.0.1"


def confine():
    """Call before importing Nova or Ironic, which guess their own address from an outside one."""
    sys.addaudithook(_refuse_others)
    netutils.get_my_ipv4 = lambda: LOOPBACK


def _refuse_others(event, args):
    """Audit hook: refuse to bind, connect to or resolve anything but loopback."""
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        host = args[1][0] if isinstance(args[1], tuple) else LOOPBACK
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = args[0]
    else:
        return
    if host not in (LOOPBACK, "::1", "localhost"):
        print(f"LAB-GUARD refused {event} {host!r}", file=sys.stderr, flush=True)
        raise PermissionError(f"the lab is loopback only: {host!r}")
