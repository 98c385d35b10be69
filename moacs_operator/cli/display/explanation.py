"""What the result of `moacs explain` looks like on a terminal."""

from moacs_operator.cli.display.terminal import say
from moacs_operator.execution.states import HostState
from moacs_operator.policy.advice.explain import Verdict

_MOST_REASONS = 20
# The words for the fates in the JSON. They say "would", because the plan is not carried out.
_PLANNED = {
    "moved": "would migrate",
    "released": "would be emptied",
    "disabled": "would be disabled",
    "woken": "would be enabled",
    "asleep": HostState.DISABLED.in_words,
    "pinned": "not movable",
}


def show_verdict(result: Verdict) -> None:
    rule = "" if result.rule.value == result.fate else f" ({result.rule})"
    say(f"{result.subject}: {_PLANNED.get(result.fate, result.fate)}{rule}", "bold")
    for reason in result.reasons[:_MOST_REASONS]:
        say(f"- {reason}")
    if len(result.reasons) > _MOST_REASONS:
        say(f"- and {len(result.reasons) - _MOST_REASONS} more. `-f json` lists all reasons")
    if result.remedy:
        say(f"Remedy: {result.remedy}.")
    for reserve in result.reserves:
        say(reserve.text)
    if result.last_change:
        say(result.last_change)
