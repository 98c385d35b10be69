"""The message in an error reply. Each OpenStack service wraps it in its own way."""

import json
from contextlib import suppress

import requests

from adapters.errors import brief

# The keys that Ironic and Gnocchi use, and then the keys of Nova, Neutron, Cinder and Placement.
_KEYS = ("error_message", "faultstring", "description", "message", "cause", "reason", "detail")
_DEEPEST = 5


def message_of(reply: requests.Response) -> str:
    with suppress(ValueError, RecursionError):
        if text := _text(reply.json(), _DEEPEST):
            return brief(text)
    return brief(reply.reason)


def _text(fault: object, depth: int) -> str:
    if not depth:
        return ""
    if isinstance(fault, str):
        with suppress(ValueError):  # Ironic has JSON inside a string
            if isinstance(inner := json.loads(fault), dict):
                return _text(inner, depth - 1)
        return fault.strip()
    if isinstance(fault, list):
        return ", ".join(filter(None, (_text(part, depth - 1) for part in fault[:5])))
    if not isinstance(fault, dict):
        return ""
    texts = {key: text for key in _KEYS if (text := _text(fault.get(key), depth - 1))}
    if "cause" in texts:  # Gnocchi splits its description into these parts
        return ": ".join(texts.values())
    if not texts and len(fault) == 1:  # a wrapper, such as `badRequest`
        return _text(next(iter(fault.values())), depth - 1)
    return next(iter(texts.values()), "")
