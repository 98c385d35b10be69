"""The first SIGTERM or Ctrl-C stops work cleanly. A second ends the process."""

import signal

from moacs_operator.runtime.control import Control

STOPPING = "moacs was asked to stop"


def stop_on_signals(control: Control) -> None:
    def handle(*_: object) -> None:
        control.stop_reason = STOPPING
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
