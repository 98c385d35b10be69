"""For tests of `moacs drain`, `wake` and `prove-power` on a rig."""

import json
from dataclasses import replace

from adapters.usage.diagnostics import Diagnostics
from moacs_operator.wiring import usage_context


def result_of(rig, request):
    return json.loads(rig.journal.requests.result(request.id))["outcome"]


def stop(rig):
    return lambda: setattr(rig.control, "stop_reason", "the configuration was reloaded")


def use_diagnostics(rig):
    usage = Diagnostics(usage_context(rig.config, rig.cloud, rig.clock, rig.control.keep_going))
    rig.context = replace(rig.context, usage=usage)
    rig.act_through(rig.context.reader)
