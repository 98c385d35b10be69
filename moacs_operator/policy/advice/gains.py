"""What each value of `[scope] also_move` would gain on this cloud."""

from collections.abc import Callable

from msgspec.structs import replace

import solver
from moacs_operator.plan import Gain, Plan
from moacs_operator.policy.advice.explain import Explanation, ranked
from moacs_operator.policy.goals import idle
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.search import warm_up
from moacs_operator.policy.problem.build import build_problem
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.fillable import fillable
from moacs_operator.policy.problem.watts import positions
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.server_state import code_without, lacking_words
from moacs_operator.policy.rules.state import CloudState
from solver.solving import bounds_of


def gains(rules: Rules, stop: Callable[[], bool] = lambda: False) -> tuple[Gain, ...]:
    """Upper bounds, with no budget, for each missing value and then for all values together."""
    cloud = rules.cloud
    have = cloud.config.scope.also_move
    if not (lacking := lacking_words(cloud)):
        return ()
    warm_up(stop)
    choices = dict.fromkeys([*((*have, word) for word in lacking), (*have, *lacking)])
    today = _reachable(rules, have)
    return tuple(
        Gain(also_move=words, hosts=max(0, _reachable(rules, words) - today)) for words in choices
    )


def with_gains(decision: Explanation) -> Plan:
    """Use each gain as the cost of its rule. It is more exact than an estimate from capacity."""
    plan, have = decision.plan, decision.cloud.config.scope.also_move
    found = gains(decision.rules)
    by_rule: dict[str, int] = {
        code_without(gain.also_move[-1]): gain.hosts
        for gain in found
        if len(gain.also_move) == len(have) + 1
    }
    blockers = (
        replace(blocker, costs=by_rule.get(blocker.rule, blocker.costs))
        for blocker in plan.blockers
    )
    return replace(plan, gains=found, blockers=ranked(blockers))


def _reachable(rules: Rules, words: tuple[str, ...]) -> int:
    rules = rules.with_also_move(words)
    idle.disable(draft := Draft(Candidates(rules), CloudState(rules)))
    empty = fillable(draft.candidates, disabled := set(draft.disable))
    problem = build_problem(draft.candidates, disabled, empty=empty).problem
    return bounds_of(problem, solver.Budget(), fillable=positions(rules.cloud, empty.hosts))[0]
