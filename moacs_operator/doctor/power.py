"""The checks of power control that `doctor` makes. No check powers a host on or off."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from adapters.errors import CloudError
from adapters.power.examination import Certificate, Examination, Untrusted, examine
from adapters.text import count, some
from moacs_operator.doctor.findings import Answer, UntrustedCertificate
from moacs_operator.operations.requests.prove_power import addresses
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.runtime.power import ask_all, bmcs_of
from moacs_operator.wiring import Site

_IN_FULL = 3  # the number of hosts whose message is shown; further hosts are only named
_MOST_NAMES = 50


class PowerCheck:
    def __init__(self, site: Site, rules: Rules) -> None:
        self._site, self._config, self._rules = site, site.config, rules
        self.certificates: list[UntrustedCertificate] = []

    def hosts(self) -> Answer:
        """Asks the driver about every host that moacs may power off."""
        if not (power := self._site.power()):
            return (
                "ok",
                "Power control is not in use, so disabled hosts stay powered on. To power them "
                "off, set [power] driver.",
            )
        rules, driver, failures = self._rules, self._config.power.driver, []
        names = [
            h.name
            for h in rules.cloud.snapshot.hosts
            if rules.in_scope(h) and not rules.stays_on(h)
        ]
        if driver in ("redfish", "ipmi"):
            bmcs = bmcs_of(self._config)
            if absent := [name for name in names if name not in bmcs.of]:
                failures.append(
                    f"{bmcs.path} has no entry for {some(absent, 5)}. Add each host to the file, "
                    "or exclude it in [scope]."
                )
                names = [name for name in names if name in bmcs.of]
        answers = ask_all(partial(examine, power), names, self._site.control.show)
        self.certificates = _untrusted(answers)
        found = {name: each for name, each in answers.items() if isinstance(each, Examination)}
        failures += _first({n: str(each) for n, each in answers.items() if n not in found}, "fails")
        if left := len(names) - len(answers):
            failures.append(
                f"Too many hosts did not answer, so moacs skipped {count(left, 'host')}."
            )
        # A host that reports to Nova is powered on. A driver that disagrees has the wrong machine.
        if odd := [
            name for name, each in found.items() if not each.is_on and rules.cloud.hosts[name].up
        ]:
            failures.append(
                f"nova-compute is up on {some(odd, 5)}, but the driver does not show the power as "
                "on. The driver may address the wrong machine. Check [power]."
            )
        if failures:
            return "FAIL", " ".join(failures)
        warnings = _first({n: each.warning for n, each in found.items() if each.warning}, "warns")
        text = " ".join([f"{driver} answers for {count(len(names), 'host')}.", *warnings])
        if unproven := some(self._unproven(names), _MOST_NAMES):
            return (
                "warn",
                f"{text} These hosts are not yet verified by `moacs prove-power`: {unproven}.",
            )
        return "warn" if warnings else "ok", f"{text} Each host is verified."

    def other_owner(self) -> Answer:
        api, driver = self._site.api, self._config.power.driver
        if driver == "none":
            return "ok", "moacs does not power hosts on or off."
        if driver != "ironic" and api.offers("baremetal") and not api.is_fake():
            return "warn", (
                f"The catalog has Ironic, but [power] driver is {driver}. By default, Ironic "
                "powers its nodes on again after moacs has powered them off. If the compute "
                "hosts are nodes of Ironic, set driver = ironic."
            )
        return "ok", (
            "The catalog shows no other service that controls the power of the hosts. This check "
            "cannot detect Metal3, or the Ironic of another cloud."
        )

    def _unproven(self, names: list[str]) -> list[str]:
        journal = self._site.journal
        proofs = journal.holds(Kind.POWER_PROVEN).all
        proven = {(hold.subject, hold.reason) for hold in proofs}
        return [pair[0] for pair in addresses(self._config, names).items() if pair not in proven]


def _first(messages: Mapping[str, str], verb: str) -> list[str]:
    lines = list(dict.fromkeys(list(messages.values())[:_IN_FULL]))
    if others := list(messages)[_IN_FULL:]:
        lines.append(f"The check also {verb} for {some(others, _MOST_NAMES)}.")
    return lines


def _untrusted(answers: Mapping[str, Examination | CloudError]) -> list[UntrustedCertificate]:
    hosts: dict[Certificate, list[str]] = defaultdict(list)
    for host, answer in answers.items():
        if isinstance(answer, Untrusted):
            hosts[answer.certificate].append(host)
    return [UntrustedCertificate(names, c.fingerprint, c.pem) for c, names in hosts.items()]
