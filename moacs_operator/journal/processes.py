"""Names for processes, which let another process detect that a process has died."""

import os
import socket
from pathlib import Path

SILENT_SECONDS = 120  # long enough for two machines' clocks to differ


def this_process() -> str:
    return name_of(os.getpid())


def name_of(pid: int) -> str:
    return " ".join((socket.gethostname()[:150], str(pid), *_place(), _started(pid) or "-"))


def describe(process: str) -> str:
    machine, pid, *_ = process.rsplit(" ", 4)
    return f"process {pid} on {machine}"


def is_alive(process: str, seen: float, now: float) -> bool:
    """For a process that writes the time `seen` into the journal, at least twice a minute."""
    running = is_running(process)
    return now < seen + SILENT_SECONDS if running is None else running


def is_running(process: str) -> bool | None:
    """None if that cannot be seen from here, as on another machine or in a container."""
    _, pid, boot, namespace, started = process.rsplit(" ", 4)
    if (boot, namespace) != _place() or "-" in (boot, started):
        return None
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    found = _started(int(pid))  # /proc may hide other users' processes
    return None if found is None else found == started


def _place() -> tuple[str, str]:
    """A process id has a meaning only until the next boot, and in its own namespace."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return boot, str(Path("/proc/self/ns/pid").stat().st_ino)
    except OSError:
        return "-", "-"


def _started(pid: int) -> str | None:
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return "ended" if fields[0] == "Z" else fields[19]
