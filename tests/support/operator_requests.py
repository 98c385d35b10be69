"""For tests of `moacs drain`, `wake` and `prove-power` on a rig."""

import json
from dataclasses import replace

from adapters.usage.diagnostics import Diagnostics
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.wiring import usage_context


def result_of(rig, request):
    return json.loads(rig.journal.requests.result(request.id))["outcome"]


def stop(rig):
    return lambda: setattr(rig.control, "stop_reason", "the configuration was reloaded")


def use_diagnostics(rig):
    usage = Diagnostics(usage_context(rig.config, rig.cloud, rig.clock, rig.control.keep_going))
    rig.context = replace(rig.context, usage=usage)
    writer = GuardedWriter(rig.context, rig.context.reader, None, lambda: True)
    rig.reserve_check = ReserveCheck(writer)
