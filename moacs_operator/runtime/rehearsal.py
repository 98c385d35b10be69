"""Work on a fake cloud touches nothing real, whatever the configuration says."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from adapters.errors import InputError
from moacs_operator.config import file, layers, options
from moacs_operator.config.options import Config

MARKER = "moacs-rehearsal"  # a file beside the clouds.yaml of `moacs fake-cloud`


def on_a_fake_cloud(config: Config, state: str) -> Config:
    """No real journal, lock, power driver or Prometheus. The fake has Ironic's API for power."""
    driver = "none" if config.power.driver == "none" else "ironic"
    source = "none" if config.usage.source.lower() == "none" else "diagnostics"
    return replace(
        config,
        state=options.State(directory=state, retention_days=config.state.retention_days),
        power=replace(config.power, driver=driver, ironic_cloud=""),
        usage=replace(config.usage, source=source),
    )


def is_rehearsal() -> bool:
    """True in a shell that has run the line that `moacs fake-cloud` prints."""
    clouds = os.environ.get("OS_CLIENT_CONFIG_FILE")
    return bool(clouds and os.access(Path(clouds).parent / MARKER, os.F_OK))


def if_rehearsing(config: Config) -> Config:
    if not is_rehearsal():
        return config
    clouds = os.environ["OS_CLIENT_CONFIG_FILE"]
    with suppress(InputError):
        if layers.files_of(()):
            config = _apart_from(config, file.load_config())
    return on_a_fake_cloud(config, os.environ.get("STATE_DIRECTORY") or str(Path(clouds).parent))


def _apart_from(config: Config, installed: Config) -> Config:
    """The real daemon needs its ports, and people would mistake these reports for real ones."""

    def own(section: str, *names: str) -> Any:
        ours, real = getattr(config, section), getattr(installed, section)
        return replace(ours, **{n: "" for n in names if getattr(ours, n) == getattr(real, n)})

    return replace(
        config,
        run=own("run", "listen"),
        api=own("api", "listen"),
        notify=own("notify", "webhook", "urls"),
    )
