"""Measured use. Others can add a source under the entry point group `moacs.usage_sources`."""

from adapters.snapshot import Use
from adapters.usage.source import Context, Usage, UsageSource

__all__ = ["Context", "Usage", "UsageSource", "Use"]
