"""Who may do what, in the language of oslo.policy."""

import re
from enum import StrEnum
from pathlib import Path

import yaml
from oslo_config import cfg
from oslo_policy import policy

from adapters.errors import InputError, brief, did_you_mean
from adapters.files import MIB, read_text
from adapters.openstack.client.keystone import User

_BAD_PERCENT = re.compile(r"%(?!\([\w.:]+\)s)")  # oslo.policy would raise an error at each request


class Right(StrEnum):
    """The names of the rules in `[api] policy_file`."""

    READ = "moacs:read"
    PAUSE = "moacs:pause"
    RESUME = "moacs:resume"
    APPROVE = "moacs:approve"  # and reject
    DRAIN = "moacs:drain"
    WAKE = "moacs:wake"
    CLEAR = "moacs:clear"


class Policy:
    def __init__(self, file: str) -> None:
        """Raises InputError."""
        texts = dict.fromkeys(map(str, Right), "role:admin") | (_read(Path(file)) if file else {})
        rules = policy.Rules.from_dict(texts)
        self._enforcer = policy.Enforcer(cfg.ConfigOpts(), rules=rules, use_conf=False)
        # oslo.policy turns a rule that it cannot parse into one that refuses everyone.
        broken = [
            name
            for name, text in texts.items()
            if str(rules[name]).count("!") > text.count("!") or _BAD_PERCENT.search(text)
        ]
        if broken or not self._enforcer.check_rules():
            which = f"The rule {brief(broken[0], 60)}" if broken else "A rule"
            raise InputError(
                f"{file}: {which} is not valid, or names a rule that does not exist. Write a rule "
                'like "role:admin or role:on-call".'
            )

    def rights_of(self, user: User) -> frozenset[Right]:
        enforce = self._enforcer.enforce
        return frozenset(right for right in Right if enforce(right.value, {}, user.credentials))


def _read(path: Path) -> dict[str, str]:
    try:
        rules = yaml.safe_load(read_text(path, MIB)) or {}
    except (yaml.YAMLError, ValueError, RecursionError):
        rules = None
    if not isinstance(rules, dict) or not all(
        isinstance(name, str) and isinstance(text, str) for name, text in rules.items()
    ):
        raise InputError(f'{path}: expected YAML lines like "moacs:read": "role:admin".')
    for name in rules.keys() - set(Right):
        if not any(f"rule:{name}" in text for text in rules.values()):
            cure = did_you_mean(name, map(str, Right), f"Use one of {', '.join(Right)}.")
            raise InputError(f"{path}: moacs has no rule called {brief(name, 60)!r}. {cure}")
    return rules
