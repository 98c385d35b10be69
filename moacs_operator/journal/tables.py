"""The journal's schema as it is now. Change it only together with a new migration."""

from sqlalchemy import Boolean, Column, Double, Integer, MetaData, String, Table, Text
from sqlalchemy.dialects.mysql import LONGTEXT

REVISION = "0009"
LONGEST_TEXT = 10_000  # characters, which a Text column of MariaDB can always hold

metadata = MetaData()

cycles = Table(
    "cycles",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("mode", String(16), nullable=False),
    Column("started", Double, nullable=False, index=True),
    Column("ended", Double),
    Column("outcome", String(16), nullable=False),
    Column("summary", Text, nullable=False),
    Column("process", String(255)),
    Column("is_idle", Boolean),  # it has ended, changed nothing, and did not fail
)

moves = Table(
    "moves",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("cycle", String(32), nullable=False),
    Column("server", String(255), nullable=False, index=True),
    Column("name", String(255), nullable=False, index=True),
    Column("source", String(255), nullable=False, index=True),
    Column("destination", String(255), nullable=False, index=True),
    Column("purpose", String(16), nullable=False),
    Column("after_record", Integer, nullable=False),  # Nova's newest earlier record
    Column("started", Double, nullable=False, index=True),
    Column("deadline", Double, nullable=False),
    Column("ended", Double),
    Column("outcome", String(16), nullable=False),
    Column("detail", Text, nullable=False),
    Column("ports", Text),  # space-separated ids of the ports that were up before
    Column("kind", String(8)),  # NULL means live
    Column("project", String(255), index=True),
    Column("reason", Text),
    Column("request", String(64)),  # Nova's id for it
)

events = Table(
    "actions",  # the first releases stored only calls to the cloud, and commands
    metadata,
    Column("id", Integer, primary_key=True),
    Column("at", Double, nullable=False, index=True),
    Column("action", String(32), nullable=False, index=True),  # the kind of event
    Column("subject", String(255), nullable=False, index=True),
    Column("detail", Text, nullable=False),
    Column("result", Text),  # of a call to the cloud; NULL if it is unknown
    Column("request", String(64)),
    Column("code", String(32)),
    Column("user", String(255)),
    Column("cycle", String(32)),
)

holds = Table(
    "holds",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("kind", String(32), nullable=False),
    Column("subject", String(255), nullable=False, index=True),
    Column("other", String(255), nullable=False),
    Column("reason", Text, nullable=False),
    Column("until", Double),
)

sleepers = Table(
    "sleepers",
    metadata,
    Column("host", String(255), primary_key=True),
    Column("state", String(16), nullable=False),
    Column("since", Double, nullable=False),
    Column("heartbeat", String(64)),
)

cloud = Table(  # one row: whose journal this is
    "cloud",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("name", String(255), nullable=False),
    Column("keystone", Text, nullable=False),
    Column("region", String(255), nullable=False),
)

daemons = Table(
    "daemons",
    metadata,
    Column("process", String(255), primary_key=True),
    Column("seen", Double, nullable=False),
    Column("mode", String(16), nullable=False),
    Column("next_cycle", Double),
    Column("problems", Text, nullable=False),  # a line for each
    Column("warnings", Text, nullable=False),
)

_LONG = Text().with_variant(LONGTEXT(), "mysql", "mariadb")

requests = Table(  # from `moacs drain` and `moacs wake`, for whoever has the lock
    "requests",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("made", Double, nullable=False),
    Column("state", String(16), nullable=False),
    Column("body", _LONG, nullable=False),
    Column("result", _LONG),
)

approvals = Table(  # at most one row: the plan that waits
    "approvals",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("made", Double, nullable=False),
    Column("is_approved", Boolean, nullable=False),
    Column("plan", _LONG, nullable=False),
    Column("approved", Double),  # when
)

demand = Table(  # the hours in which servers were created or deleted, or found no host
    "demand",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("hour", Integer, nullable=False, index=True),
    Column("neighborhood", Text, nullable=False),
    Column("adds_up", Boolean, nullable=False),  # otherwise it replaces an earlier row
    Column("minutes", _LONG, nullable=False),
)

boots = Table(  # how long each host took at its last boot
    "boots",
    metadata,
    Column("host", String(255), primary_key=True),
    Column("seconds", Double, nullable=False),
)

latest = Table(  # values that each cycle replaces
    "latest",
    metadata,
    Column("name", String(32), primary_key=True),
    Column("body", _LONG, nullable=False),
)

# The last three are never pruned: savings are calculated from them.

periods = Table(  # in which a host was disabled by moacs, and powered on or off
    "periods",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("host", String(255), nullable=False, index=True),
    Column("is_off", Boolean, nullable=False),
    Column("started", Double, nullable=False),
    Column("ended", Double, index=True),
    Column("seen", Double),  # when Nova last showed the host in this state
    Column("proven", Double),  # when the power driver last showed it off; NULL if inherited
)

watts = Table(
    "watts",
    metadata,
    Column("host", String(255), primary_key=True),
    Column("watts", Double, nullable=False),
    Column("is_idle", Boolean, nullable=False),  # before 0008, also measurements with no known load
    Column("at", Double, nullable=False),
)

watts_under_load = Table(
    "watts_under_load",
    metadata,
    Column("host", String(255), primary_key=True),
    Column("watts", Double, nullable=False),
    Column("cpu_load", Double, nullable=False),  # the share of the cores that was busy
    Column("at", Double, nullable=False),
)

hours = Table(  # the last cycle of each hour
    "hours",
    metadata,
    Column("hour", Integer, primary_key=True, autoincrement=False),
    Column("hosts", Integer, nullable=False),
    Column("hosts_on", Integer, nullable=False),
    Column("demand", Double, nullable=False),
    Column("enabled", Integer),
    Column("reserve", Double),
)
