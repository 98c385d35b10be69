"""One lab process: `labd.py keystone|placement|nova|masakari`, started by lab.py.

The working directory is the lab's run directory. Nova's API, conductor,
scheduler and all computes share one process, so RPC needs no broker.
"""

import json
import os
import sys
import threading
import time
from pathlib import Path

from common import IMAGE
from loopback import LOOPBACK, confine

RUN = Path.cwd()
LAB = json.loads((RUN / "lab.json").read_text())


def share_sqlite_between_threads():
    """Writers lock at BEGIN, as SQLite cannot wait for the lock mid-transaction.

    Readers must not: placement opens one inside a writer when it retries a claim.
    """
    from oslo_db.sqlalchemy import enginefacade
    from sqlalchemy import event
    from sqlalchemy.engine import Engine

    create_session = enginefacade._TransactionFactory._create_session

    def mark_readers(factory, mode, bind=None):
        session = create_session(factory, mode, bind)
        if bind is None and mode is not enginefacade._WRITER:
            session.bind = session.bind.execution_options(lab_reader=True)
        return session

    enginefacade._TransactionFactory._create_session = mark_readers

    @event.listens_for(Engine, "connect")
    def write_ahead_log(connection, record):
        connection.execute("PRAGMA journal_mode=WAL")

    @event.listens_for(Engine, "before_cursor_execute", retval=True)
    def lock_early(conn, cursor, statement, parameters, context, many):
        if statement == "BEGIN" and not conn.get_execution_options().get("lab_reader"):
            statement = "BEGIN IMMEDIATE"
        return statement, parameters


def keep_connections_open():
    """oslo.db opens SQLite again for each transaction, and SQLite then parses the whole schema."""
    from oslo_db.sqlalchemy import engines
    from sqlalchemy import event
    from sqlalchemy.pool import QueuePool

    @engines._init_connection_args.dispatch_for("sqlite")
    def pool(url, engine_args, options):
        engine_args.update(poolclass=QueuePool, pool_size=16, max_overflow=-1)

    @event.listens_for(QueuePool, "checkin")
    def forget_the_transaction(connection, record):
        record.info.pop("in_transaction", None)  # or oslo.db would send no BEGIN to the next user


def serve(kind, app):
    from cheroot import wsgi

    server = wsgi.Server(
        (LOOPBACK, LAB["ports"][kind]),
        app,
        numthreads=16,
        server_name=LOOPBACK,
        request_queue_size=256,
        timeout=300,
    )
    server.keep_alive_conn_limit = None
    server.prepare()
    threading.Thread(target=server.serve, daemon=True).start()


def wait_for(name):
    while not (RUN / f"{name}.ready").exists():
        time.sleep(0.1)


def in_child(function, *argv):
    """Run a *-manage command in a fork, which saves importing everything again."""
    pid = os.fork()
    if pid == 0:
        code = 1
        try:
            sys.argv = [str(arg) for arg in argv]
            code = function() or 0
        except SystemExit as stop:
            code = stop.code or 0
        except BaseException:
            sys.excepthook(*sys.exc_info())
        finally:
            sys.stdout.flush()
            os._exit(code if isinstance(code, int) else 1)
    if os.waitpid(pid, 0)[1]:
        raise RuntimeError(f"failed: {argv[0]} {argv[3:5]}")


# --- Glance and Neutron stand-ins: one image, no networks --------------------


def stub(kind, version, routes):
    def app(environ, start_response):
        path = environ["PATH_INFO"].rstrip("/")
        body = routes.get(path) if environ["REQUEST_METHOD"] == "GET" else None
        if not path:
            link = f"{LAB['urls'][kind]}/{version}/"
            body = {
                "versions": [
                    {"id": "v2.0", "status": "CURRENT", "links": [{"rel": "self", "href": link}]}
                ]
            }
        if body is None:
            print(f"LAB-STUB {kind} has no {environ['REQUEST_METHOD']} {path}", flush=True)
        start_response(
            "404 Not Found" if body is None else "200 OK", [("Content-Type", "application/json")]
        )
        return [json.dumps(body or {}).encode()]

    serve(kind, app)


def serve_stubs():
    image = {
        "id": IMAGE,
        "name": "lab",
        "status": "active",
        "visibility": "public",
        "disk_format": "raw",
        "container_format": "bare",
        "size": 1024,
        "min_ram": 0,
        "min_disk": 0,
        "tags": [],
        "owner": None,
        "checksum": None,
        "created_at": "2024-01-01T00:00:00Z",
        "updated_at": "2024-01-01T00:00:00Z",
    }
    stub(
        "image",
        "v2",
        {
            "/v2/images": {"images": [image]},
            f"/v2/images/{IMAGE}": image,
            "/v2/schemas/image": {
                "name": "image",
                "properties": {key: {} for key in image},
                "additionalProperties": {"type": "string"},
            },
        },
    )
    stub(
        "network",
        "v2.0",
        {
            f"/v2.0/{name}": {name.replace("-", "_"): []}
            for name in (
                "ports",
                "networks",
                "subnets",
                "floatingips",
                "extensions",
                "security-groups",
            )
        },
    )


# --- The services ------------------------------------------------------------


def keystone():
    from keystone.cmd import manage

    command = (manage.main, "keystone-manage", "--config-file", RUN / "keystone.conf")
    owner = ("--keystone-user", os.getuid(), "--keystone-group", os.getgid())
    in_child(*command, "db_sync")
    in_child(*command, "fernet_setup", *owner)
    in_child(*command, "credential_setup", *owner)
    in_child(
        *command,
        "bootstrap",
        "--bootstrap-password",
        LAB["password"],
        "--bootstrap-region-id",
        "RegionOne",
        "--bootstrap-public-url",
        LAB["urls"]["identity"],
    )
    os.environ["OS_KEYSTONE_CONFIG_DIR"] = str(RUN)
    share_sqlite_between_threads()
    keep_connections_open()
    from keystone.wsgi.api import application

    serve("identity", application)
    serve_stubs()


def placement():
    from placement.cmd import manage

    in_child(manage.main, "placement-manage", "--config-file", RUN / "placement.conf", "db", "sync")
    os.environ["OS_PLACEMENT_CONFIG_DIR"] = str(RUN)
    share_sqlite_between_threads()
    keep_connections_open()
    from placement.wsgi.api import application

    serve("placement", application)


def masakari():
    def make_database():
        from masakari.cmd import manage

        manage.main()

    in_child(make_database, "masakari-manage", "--config-file", RUN / "masakari.conf", "db", "sync")
    (RUN / "api-paste.ini").symlink_to(f"{sys.prefix}/etc/masakari/api-paste.ini")
    sys.argv[1:] = ["--config-file", str(RUN / "masakari.conf")]  # it parses them a second time
    os.environ["OS_MASAKARI_CONFIG_DIR"] = str(RUN)
    share_sqlite_between_threads()
    keep_connections_open()
    from masakari.wsgi.api import application

    serve("instance-ha", application)


def silence_hosts_that_are_off():
    """bmcd.py keeps a file for each."""
    from nova.servicegroup.drivers.db import DbDriver

    def report_unless_off(driver, service, report=DbDriver._report_state):
        if not (RUN / f"{service.host}.off").exists():
            report(driver, service)

    DbDriver._report_state = report_unless_off


def nova():
    os.environ["OS_NOVA_DISABLE_EVENTLET_PATCHING"] = "true"
    from nova import monkey_patch

    monkey_patch.patch(backend="threading")

    from nova.cmd import manage

    command = (manage.main, "nova-manage", "--config-file", RUN / "nova.conf")
    in_child(*command, "api_db", "sync")
    in_child(
        *command,
        "cell_v2",
        "map_cell0",
        "--database_connection",
        f"sqlite:///{RUN}/nova_cell0.db?timeout=60",
    )
    in_child(*command, "cell_v2", "create_cell", "--name", "cell1")
    in_child(*command, "db", "sync")

    os.environ["OS_NOVA_CONFIG_DIR"] = str(RUN)
    os.environ["OS_NOVA_CONFIG_FILES"] = ";".join(
        [f"{sys.prefix}/etc/nova/api-paste.ini", "nova.conf", *LAB["nova_conf"]]
    )
    share_sqlite_between_threads()
    keep_connections_open()
    import labvirt

    sys.modules["nova.virt.lab"] = labvirt  # nova loads drivers from nova.virt only
    labvirt.LAB.update(LAB)
    wait_for("catalog")
    wait_for("placement")

    from nova import context, service
    from nova.objects import host_mapping
    from nova.wsgi.osapi_compute import application

    silence_hosts_that_are_off()
    service.Service.create(binary="nova-conductor").start()
    service.Service.create(binary="nova-scheduler").start()
    for number in range(1, LAB["hosts"] + 1):
        service.Service.create(
            host=f"cmp{number:03}",
            binary="nova-compute",
            topic_alt="compute-alt",
            manager="labvirt.LabComputeManager",
        ).start()
    host_mapping.discover_hosts(context.get_admin_context())
    serve("compute", application)


if __name__ == "__main__":
    confine()
    role = sys.argv.pop()
    try:
        {"keystone": keystone, "placement": placement, "nova": nova, "masakari": masakari}[role]()
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)  # threads already started would keep a broken process alive
    (RUN / f"{role}.ready").touch()
    threading.Event().wait()
