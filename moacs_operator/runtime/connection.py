"""Which cloud a command means, and that its journal belongs to that cloud."""

import os
from contextlib import suppress

from adapters.errors import InputError
from adapters.identity import CloudId
from adapters.openstack.client.api import Api
from adapters.openstack.client.credentials import connect, usual_file
from moacs_operator.config.options import Config
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import Journal


def asked_for(os_cloud: str | None) -> str | None:
    """The cloud that the user named, as opposed to the cloud in the configuration."""
    return os_cloud or os.environ.get("OS_CLOUD") or None


def open_api(config: Config, name: str | None, *, in_our_region: bool = True) -> Api:
    """Sends nothing. With no name, it is the configuration's cloud, or else that of OS_*.

    As with the `openstack` command, OS_REGION_NAME chooses among the regions of a named cloud too.
    """
    region = os.environ.get("OS_REGION_NAME") if in_our_region else None
    name, installed = name or config.cloud.name or None, config.cloud.clouds_file
    files = [installed if os.access(installed, os.F_OK) else "", usual_file()]
    if name != config.cloud.name:
        files.reverse()
    return Api(connect(name, config.cloud.timeout_seconds, files=files, region=region))


def owner_of(journal: Journal) -> CloudId | None:
    """None also if the journal cannot be read, because hosts must still be enabled then."""
    with suppress(JournalError):
        return journal.owner()
    return None


def require_own_journal(journal: Journal, cloud: CloudId) -> None:
    if (owner := owner_of(journal)) and not owner.may_be(cloud):
        raise InputError(
            f"The journal {journal.name} belongs to the cloud {owner}, not {cloud}. "
            "Give each cloud its own [state] directory. If it is the same cloud at a new address, "
            "run `moacs status --clear cloud`."
        )
