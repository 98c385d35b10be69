"""Which events are announced, once, and to whom."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.errors import InputError
from adapters.notify import NotDelivered, Unwanted, receivers
from moacs_operator.daemon.notifier import Notifier
from moacs_operator.journal.processes import this_process
from moacs_operator.operations import approval, control
from moacs_operator.operations.notifications.delivery import deliver
from moacs_operator.operations.notifications.summary import summarize_if_due
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, cloud, configured, server, spread
from tests.support.inbox import mailbox, webhook
from tests.support.maintenance import Patching, roll
from tests.support.over_time import HOUR, MINUTE
from tests.support.rig import Crash, Rig

FAULT = Hold(Kind.AGENT_DOWN, "a", "No answer")
RAISED, ENDED = "alarm.raised", "alarm.ended"
HOSTILE = "<!channel> @all <b>x</b> [a](https://evil.example) \x1b[2J\r\nBcc: x@evil.example"


class Receiver:
    name, key, at_once = "test", "test", 1

    def __init__(self, rig):
        self.rig, self.began, self.got, self.error = rig, rig.clock.now(), [], None

    def send(self, messages):
        if self.error:
            raise self.error
        self.got += messages

    def news(self):
        before = len(self.got)
        deliver(self.rig.journal, self.rig.config, self, self.began, lambda: True)
        return [message["kind"] for message in self.got[before:]]


def test_a_waiting_plan_is_announced_once_until_someone_decides():
    rig = Rig(cloud(*spread(2, 4)), BARE, run={"approval": True})
    receiver = Receiver(rig)
    rig.run()
    first = rig.journal.approvals.waiting()
    assert (receiver.news(), receiver.got[0]["subject"]) == (["plan.waiting"], first.id)
    assert "2 migrations" in receiver.got[0]["text"]
    rig.cloud.delete_server("a1")
    for _ in range(3):
        rig.run()
        rig.clock.sleep(25 * HOUR)
        assert (receiver.news(), rig.journal.approvals.waiting().id != first.id) == ([], True)
    approval.reject(rig.journal, None, "ada")
    rig.run()
    assert receiver.news() == ["plan.waiting"]


def test_the_end_of_a_drain_is_announced_with_its_result_and_routine_work_is_not():
    rig = Rig(cloud(*spread(1, 1, 7)), BARE)
    receiver = Receiver(rig)
    rig.ask("drain", "a", user="ada")
    rig.ask("drain", "b", "c")
    rig.ask("wake", "a")
    rig.run()
    assert receiver.news() == ["drain.ended"] * 2
    assert [(m["subject"], m["code"], m["user"]) for m in receiver.got] == [
        ("a", "done", "ada"),
        ("b, c", "failed", ""),
    ]


def test_an_alarm_that_keeps_returning_ends_only_when_it_stays_away():
    rig = Rig(cloud())
    receiver = Receiver(rig)
    for _ in range(200):  # for longer than events wait for a receiver
        rig.journal.hold(FAULT)
        receiver.news()
        rig.clock.sleep(20 * MINUTE)
        rig.journal.release([FAULT])
        receiver.news()
        rig.clock.sleep(10 * MINUTE)
    assert [message["kind"] for message in receiver.got] == [RAISED, ENDED, RAISED]
    assert "Start the network agent" in receiver.got[0]["remedy"]
    rig.clock.sleep(HOUR)
    assert receiver.news() == [ENDED]


def test_an_alarm_that_returns_after_an_operator_cleared_it_is_news():
    rig = Rig(cloud())
    receiver = Receiver(rig)
    for _ in range(3):
        rig.journal.hold(FAULT)
        control.clear(rig.journal, ["a"], "ada")
        assert receiver.news() == [RAISED, ENDED]


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["hold", "release"]),
            st.sampled_from(["is_on", "turn_on"]),
            st.sampled_from([1, 20 * MINUTE, 2 * HOUR]),
        ),
        max_size=12,
    )
)
def test_the_messages_of_one_cause_alternate_and_end_with_the_truth(steps):
    rig = Rig(cloud())
    receiver = Receiver(rig)
    for change, call, seconds in steps:
        hold = Hold(Kind.POWER_FAULT, "a", other=call)
        rig.journal.hold(hold) if change == "hold" else rig.journal.release([hold])
        receiver.news()
        rig.clock.sleep(seconds)
    rig.clock.sleep(2 * HOUR)
    receiver.news()
    kinds = [ENDED, *(message["kind"] for message in receiver.got)]
    assert all(one != other for one, other in pairwise(kinds))
    assert (kinds[-1] == RAISED) == bool(rig.held(Kind.POWER_FAULT))


def test_a_new_receiver_gets_what_still_needs_a_person_and_no_history():
    rig = Rig(cloud(*spread(2, 4)), BARE, run={"approval": True})
    rig.run()
    rig.cloud.delete_server("a1")
    rig.run()
    rig.journal.hold(FAULT, Hold(Kind.AGENT_DOWN, "b"))
    control.clear(rig.journal, ["b"], "ada")
    rig.clock.sleep(5)
    receiver = Receiver(rig)
    assert (receiver.news(), receiver.news()) == (["plan.waiting", RAISED], [])
    assert [m["subject"] for m in receiver.got] == [rig.journal.approvals.waiting().id, "a"]


def test_a_message_waits_for_the_receiver_across_a_restart_unless_it_is_unwanted():
    rig = Rig(cloud())
    down = Receiver(rig)
    down.error = NotDelivered()
    rig.journal.hold(FAULT)
    control.clear(rig.journal, ["a"], "ada")
    with pytest.raises(NotDelivered):
        down.news()
    rig.clock.sleep(50 * HOUR)
    assert (Receiver(rig).news(), Receiver(rig).news()) == ([RAISED, ENDED], [])
    down.error = Unwanted()
    rig.journal.hold(FAULT)
    assert (down.news(), Receiver(rig).news()) == ([], [])


def test_the_summary_comes_once_on_each_local_day():
    settings = {"run": {"time_zone": "Asia/Tokyo"}, "notify": {"summary_time": "18:30"}}
    rig = Rig(cloud(*spread(1, 3)), BARE, **settings)
    receiver = Receiver(rig)  # at 17:00 in Tokyo
    rig.run()
    for _ in range(2 * 48):
        summarize_if_due(rig.journal, rig.config)
        receiver.news()
        rig.clock.sleep(30 * MINUTE)
    assert [m["time"][8:16] for m in receiver.got] == ["15T09:30", "16T09:30"]
    assert "completed 1 migration. It keeps 1 host disabled" in receiver.got[0]["text"]


def notifier_of(rig, may_send=lambda: True, **notify):
    notifier = Notifier(rig.journal, may_send)
    notifier.prepare(configured(notify=notify))()
    return notifier


def send(notifier):
    notifier.send()
    notifier.wait(30)


def test_hostile_names_stay_text_in_json_chat_and_mail():
    rig = Rig(cloud())
    with webhook() as hook, webhook() as chat, mailbox() as mail:
        urls = f"mmost://{chat.address}/token,mailto://{mail.address}?from=m@a.test&to=o@a.test"
        notifier = notifier_of(rig, webhook=f"http://{hook.address}/", urls=urls)
        rig.journal.hold(Hold(Kind.SERVER_QUARANTINE, "id", f"{HOSTILE} is in ERROR"), FAULT)
        send(notifier)
    assert (len(hook.got), HOSTILE in hook.got[0]["text"]) == (2, True)
    (post,), (letter,) = chat.got, mail.got
    assert letter["Bcc"] is None
    for text in (post["text"], letter.get_body().get_content()):
        assert "ERROR" in text and "answer" in text
        assert [
            s for s in ("<!channel", "@all", "<b>", "](", "https://", "\x1b") if s in text
        ] == []


def test_a_receiver_that_hangs_or_fails_delays_no_other_and_its_url_stays_secret():
    rig = Rig(cloud())
    with webhook() as slow, webhook() as chat:
        slow.answers.clear()
        slow.status = 500
        notifier = notifier_of(
            rig, webhook=f"http://{slow.address}/sesame", urls=f"json://{chat.address}/"
        )
        rig.journal.hold(FAULT)
        while not chat.got:
            notifier.send()
            notifier.wait(0.05)
        slow.answers.set()
        notifier.wait(30)
        send(notifier)  # too early for another attempt
        assert (slow.tries, len(chat.got)) == (1, 1)
        assert notifier.warnings() == [
            "Notifications do not reach [notify] webhook: the receiver answered 500."
        ]
    rig.clock.sleep(MINUTE)
    send(notifier)
    assert notifier.warnings()[0].endswith("cannot be reached (ConnectionError).")


def test_a_standby_sends_nothing():
    rig, is_active = Rig(cloud()), False
    with webhook() as hook:
        notifier = notifier_of(rig, lambda: is_active, webhook=f"http://{hook.address}/")
        rig.journal.hold(FAULT)
        send(notifier)
        assert hook.got == []
        is_active = True
        send(notifier)
        assert len(hook.got) == 1


@pytest.mark.parametrize("urls", [("http://127.0.0.1:sesame/", ""), ("", "nonsense://sesame")])
def test_a_bad_url_is_refused_and_not_quoted(urls):
    with pytest.raises(InputError, match=r"\[notify\]") as refusal:
        receivers(*urls)
    assert "sesame" not in str(refusal.value)


def test_a_receiver_keeps_its_place_when_another_is_removed():
    rig = Rig(cloud(*spread(1, 1)), BARE)
    with webhook() as well, webhook() as down:
        down.status, urls = 500, [f"json://{each.address}/" for each in (well, down)]
        notifier = notifier_of(rig, urls=" ".join(urls))
        rig.ask("drain", "a")
        send(notifier)
        down.status = 200
        rig.clock.sleep(MINUTE)
        send(notifier_of(rig, urls=" ".join(reversed(urls))))
    assert (len(well.got), len(down.got)) == (1, 1)


def test_a_receiver_that_was_down_is_not_called_to_a_plan_that_was_decided():
    rig = Rig(cloud(*spread(2, 4)), BARE, run={"approval": True})
    receiver = Receiver(rig)
    rig.run()
    approval.reject(rig.journal, None, "ada")
    rig.run()
    rig.clock.sleep(HOUR)
    assert receiver.news() == ["plan.waiting"]
    assert receiver.got[0]["subject"] == rig.journal.approvals.waiting().id


def test_a_roll_is_announced_once_when_it_is_killed_and_when_it_ends(monkeypatch):
    rig = Rig(cloud(*spread(1, 1, 1)), BARE)
    with webhook() as hook:
        notifier = notifier_of(rig, webhook=f"http://{hook.address}/")
        rig.before("migrate", Crash())
        with pytest.raises(Crash):
            roll(rig, Patching(rig), "a", process=this_process())
        send(notifier)
        assert hook.got == []
        monkeypatch.setattr("moacs_operator.journal.processes.is_running", lambda _: False)
        for _ in range(2):
            send(notifier)
        rig.restart()
        roll(rig, Patching(rig), "a", process=this_process())
        send(notifier)
    assert [(m["kind"], m["code"]) for m in hook.got] == [
        ("roll.ended", "stopped"),
        ("roll.ended", "done"),
    ]


def test_a_plan_that_comes_and_goes_is_announced_once():
    rig = Rig(cloud(*spread(1, 7)), BARE, run={"approval": True})
    receiver = Receiver(rig)
    for number in range(8):
        rig.run()
        assert bool(rig.journal.approvals.waiting()) == (number % 2 == 0)
        receiver.news()
        rig.cloud.delete_server("x") if number % 2 else rig.cloud.add_server(server("x", "b"))
        rig.clock.sleep(10 * MINUTE)
    assert len(receiver.got) == 1
    rig.clock.sleep(2 * HOUR)
    rig.run()
    assert receiver.news() == ["plan.waiting"]


def test_a_receiver_that_was_down_for_days_hears_of_the_plan_that_waits_now():
    rig = Rig(cloud(*spread(2, 4)), BARE, run={"approval": True})
    receiver = Receiver(rig)
    receiver.news()
    for _ in range(5):
        rig.clock.sleep(25 * HOUR)
        rig.run()
    assert (receiver.news(), receiver.news()) == (["plan.waiting"], [])
    assert receiver.got[0]["subject"] == rig.journal.approvals.waiting().id
