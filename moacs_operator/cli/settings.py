"""Loads the configuration for a command, and applies its log level."""

from moacs_operator.config.file import load_config
from moacs_operator.config.layers import Sources
from moacs_operator.config.options import Config
from moacs_operator.runtime import logs
from moacs_operator.runtime.rehearsal import if_rehearsing


def settings(config_files: Sources) -> Config:
    config = if_rehearsing(load_config(*config_files))
    logs.use_level(config.run.log_level)
    return config
