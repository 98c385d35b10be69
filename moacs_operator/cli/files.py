"""The commands that need neither a cloud nor a journal: check-config and samples."""

from importlib import resources
from pathlib import Path

import structlog

from adapters.errors import InputError
from adapters.text import count
from moacs_operator.cli.display import terminal
from moacs_operator.config import checks
from moacs_operator.config.file import credential, load_config
from moacs_operator.config.layers import DEFAULT_PATH, Sources, files_of
from moacs_operator.daemon.web import check_web

log = structlog.get_logger()


def check_config(*, config_files: Sources) -> None:
    files = files_of(config_files)
    config = load_config(*config_files) if files else load_config(DEFAULT_PATH)  # raises an error
    checks.require_usage_source(config)
    checks.require_power_driver(config)
    if config.power.driver in ("redfish", "ipmi"):
        from adapters.power.bmc_file import BmcFile

        bmcs = BmcFile(credential(config.power.bmc_file), config.power.driver)
        terminal.say(f"{bmcs.path} has {count(len(bmcs.of), 'host')}.")
    if config.notify.webhook or config.notify.urls:
        from adapters.notify import receivers

        receivers(config.notify.webhook, config.notify.urls)
    check_web(config)
    for warning in checks.warnings(config):
        log.warning(warning)
    for path in files:
        terminal.say(f"{path} is valid.")


def samples(*, directory: Path) -> None:
    package = Path(str(resources.files("moacs_operator")))
    # A wheel carries copies; in a checkout they are beside the package.
    root = package / "samples" if (package / "samples" / "etc").is_dir() else package.parent
    files = {
        directory / source.relative_to(root): source.read_bytes()
        for folder in ("etc", "systemd")
        for source in sorted((root / folder).iterdir())
    }
    for target, content in files.items():
        if target.exists() and target.read_bytes() != content:
            raise InputError(
                f"{target} exists and differs from the sample. Nothing was written. Use an empty "
                "directory."
            )
    for target, content in files.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
        terminal.say(str(target))
