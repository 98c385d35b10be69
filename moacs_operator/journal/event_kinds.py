"""Every kind of event. To add a kind, add one line here, and emit it where the change happens."""

from enum import Enum, StrEnum, auto
from typing import Self

from msgspec import Struct

RENEWED = "renewed"


class Topic(Enum):
    WRITE = auto()  # a call that changes the cloud; it is recorded before it is sent
    COMMAND = auto()  # what an operator did
    ATTENTION = auto()  # something needs an operator, or no longer does
    STATE = auto()  # a host, a migration or a cycle changed its state
    PROGRESS = auto()  # of interest only while the work runs


class EventKind(StrEnum):
    """The values are stored in the journal, in at most 32 characters."""

    topic: Topic
    template: str
    """The sentence for people. It may use `subject`, `code` and `detail`.

    `for_subject` is " for <subject>" and `reason` is "Reason: <detail>". Both can be empty.
    """

    def __new__(cls, value: str, topic: Topic, template: str) -> Self:
        kind = str.__new__(cls, value)
        kind._value_, kind.topic, kind.template = value, topic, template
        return kind

    @property
    def dotted(self) -> str:
        """The spelling in the history, the API and the webhook."""
        return self.value.replace(" ", ".")

    DISABLE = "disable", Topic.WRITE, "Disabling host {subject}. {reason}"
    ENABLE = "enable", Topic.WRITE, "Enabling host {subject}. {reason}"
    HAND_BACK = "hand back", Topic.WRITE, "Ending the drain of host {subject}"
    POWER_ON = "power on", Topic.WRITE, "Powering on host {subject}. {reason}"
    POWER_OFF = "power off", Topic.WRITE, "Powering off host {subject}. {reason}"
    MARK = "mark", Topic.WRITE, "Adding host {subject} to the aggregate {detail}"
    UNMARK = "unmark", Topic.WRITE, "Removing host {subject} from the aggregate {detail}"
    CONFIRM = "confirm", Topic.WRITE, "Confirming the cold migration of server {subject}"
    ABORT = "abort", Topic.WRITE, "Aborting the migration of server {subject}"
    FORCE_COMPLETE = "force-complete", Topic.WRITE, "Forcing the migration of server {subject}"

    PAUSE = "pause", Topic.COMMAND, "An operator paused moacs. {reason}"
    RESUME = "resume", Topic.COMMAND, "An operator ended the pause"
    APPROVE = "approve", Topic.COMMAND, "An operator approved plan {subject}"
    REJECT = "reject", Topic.COMMAND, "An operator rejected plan {subject}"
    CLEAR = "clear", Topic.COMMAND, "An operator cleared {subject}"
    # `code` is the name of the command, and `subject` is its host, if it has one.
    COMMAND = (
        "command",
        Topic.COMMAND,
        "An operator asked for `moacs {code}`{for_subject}. {reason}",
    )
    HOST_ROLLED = "host rolled", Topic.COMMAND, "The roll has finished host {subject}"
    # In the next two, `code` is the status.
    DRAIN_ENDED = "drain ended", Topic.COMMAND, "The drain of {subject} ended ({code}). {detail}"
    ROLL_ENDED = "roll ended", Topic.COMMAND, "Roll {subject} ended. {detail}"

    # `code` is the kind of the hold.
    ALARM_RAISED = "alarm raised", Topic.ATTENTION, "Alarm {code}{for_subject}: {detail}"
    ALARM_ENDED = "alarm ended", Topic.ATTENTION, "Alarm {code} ended{for_subject}. {detail}"
    PLAN_DROPPED = (
        "plan dropped",
        Topic.ATTENTION,
        "The approved plan {subject} did not run: {detail}",
    )
    # `code` is RENEWED if the plan only replaces an outdated plan that nobody had decided on.
    PLAN_WAITING = (
        "plan waiting",
        Topic.ATTENTION,
        "Plan {subject} waits for `moacs approve`. {detail}",
    )

    # `code` is the state, as the metric moacs_host_state spells it.
    HOST_STATE = "host state", Topic.STATE, "Host {subject} is now {detail}"
    HOST_BACK = "host back", Topic.STATE, "moacs enabled host {subject} again"
    HOST_REMOVED = "host removed", Topic.STATE, "Host {subject} was removed from Nova"
    # `subject` is the id of the server. `code` is the purpose, and at the end it is the result.
    MIGRATION_STARTED = "migration started", Topic.STATE, "Migrating {detail}"
    MIGRATION_COMPLETED = "migration completed", Topic.STATE, "Migration completed: {detail}"
    MIGRATION_ROLLED_BACK = "migration rolled back", Topic.STATE, "Rollback completed: {detail}"
    MIGRATION_FAILED = "migration failed", Topic.STATE, "Migration failed: {detail}"
    MIGRATION_CANCELLED = "migration cancelled", Topic.STATE, "Migration cancelled: {detail}"
    # `code` is the step, as docs/reference/events.md spells it.
    ROLL_STEP = "roll step", Topic.STATE, "The roll {detail} host {subject}"
    SUMMARY = "summary", Topic.STATE, "{detail}"
    # `subject` is the mode of the cycle, and `code` is its status.
    CYCLE_ENDED = "cycle ended", Topic.STATE, "The cycle ended. {detail}"

    # `subject` is the id of the request, and `cycle` is the cycle that carries it out.
    REQUEST_BEGAN = "request began", Topic.PROGRESS, "moacs began to carry out `moacs {code}`"
    CYCLE_PROGRESS = "cycle progress", Topic.PROGRESS, "{detail}"
    MIGRATION_PROGRESS = "migration progress", Topic.PROGRESS, "Migrating {detail}"


def kinds_of(*topics: Topic) -> list[EventKind]:
    return [kind for kind in EventKind if kind.topic in topics]


class Event(Struct, frozen=True):
    """Programs use `kind`, `subject` and `code`. `detail` and `text` are for people."""

    kind: EventKind
    subject: str = ""
    detail: str = ""
    code: str = ""
    user: str = ""  # the operator who caused it
    cycle: str = ""
    at: float = 0  # the journal sets it to the present, unless it is given

    @property
    def text(self) -> str:
        text = self.kind.template.format(
            subject=self.subject,
            for_subject=f" for {self.subject}" if self.subject else "",
            code=self.code,
            detail=self.detail,
            reason=f"Reason: {self.detail}" if self.detail else "",
        )
        return f"{text.strip().rstrip('.')}."
