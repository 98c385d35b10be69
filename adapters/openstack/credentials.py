"""Read clouds.yaml and OS_* as every OpenStack client does, but pass over no broken file."""

import os
from pathlib import Path
from typing import Any

import keystoneauth1.exceptions as auth_errors
import openstack
import openstack.exceptions as sdk_errors
import yaml
from openstack.config.loader import CONFIG_FILES
from openstack.connection import Connection

from adapters.errors import InputError, brief

_CURE = "Name a cloud from clouds.yaml with --os-cloud, or source an openrc file."


def connect(cloud: str | None, timeout: float, **settings: Any) -> Connection:
    """Nothing is sent yet."""
    file = _clouds_file() if cloud else None
    try:
        # The SDK's own retries would send a write twice.
        connection = openstack.connect(
            cloud, app_name="moacs-operator", api_timeout=timeout, connect_retries=0,
            status_code_retries=0, **settings,
        )  # fmt: skip
        _ = connection.session
    except (sdk_errors.SDKException, auth_errors.ClientException, OSError) as error:
        cause = brief(error).rstrip(".") + (f" (reading {file})" if file else "")
        raise InputError(f"No usable credentials: {cause}. {_CURE}") from None
    except (AttributeError, KeyError, TypeError, ValueError, yaml.YAMLError):
        raise InputError(
            f"{file or 'clouds.yaml'} is not as openstacksdk expects. {_CURE}"
        ) from None
    return connection


def _clouds_file() -> Path | None:
    """The SDK skips one that is broken, and the next may give the same name to another cloud."""
    chosen = os.environ.get("OS_CLIENT_CONFIG_FILE")
    readable = (name for name in CONFIG_FILES if os.access(name, os.R_OK))
    if not (name := chosen or next(readable, None)):
        return None
    try:
        yaml.safe_load(Path(name).read_text())
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. Check the path and who may read it.") from None
    except ValueError:
        raise InputError(f"{name}: openstacksdk cannot decode it. Save it as UTF-8.") from None
    except yaml.YAMLError as error:  # its text quotes the line, which may hold a password
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        raise InputError(f"{place}: broken YAML. Mend it there.") from None
    return Path(name)
