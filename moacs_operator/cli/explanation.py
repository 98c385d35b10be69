"""What the result of `moacs explain` looks like on a terminal."""

from moacs_operator.cli.terminal import say
from moacs_operator.policy.advice.explain import Verdict

_MOST_REASONS = 20
# The JSON has these fates, which are those of a plan that nobody has carried out.
_PLANNED = {
    "moved": "would move",
    "released": "would be released",
    "disabled": "would be disabled",
    "woken": "would be enabled",
}


def show_verdict(result: Verdict) -> None:
    rule = "" if result.rule.value == result.fate else f" ({result.rule})"
    say(f"{result.subject}: {_PLANNED.get(result.fate, result.fate)}{rule}", "bold")
    for reason in result.reasons[:_MOST_REASONS]:
        say(f"- {reason}")
    if len(result.reasons) > _MOST_REASONS:
        say(f"- and {len(result.reasons) - _MOST_REASONS} more; see `-f json`")
    if result.remedy:
        say(f"Remedy: {result.remedy}.")
    if result.last_change:
        say(result.last_change)
