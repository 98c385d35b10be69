"""Serves one API on the controller: `serve.py DIRECTORY ADDRESS identity|placement PORT`."""

import os
import sys

from cheroot import wsgi


def identity():
    from keystone.server.wsgi import initialize_public_application

    return initialize_public_application()


def placement():
    from placement.wsgi import init_application

    return init_application()


if __name__ == "__main__":
    directory, address, kind, port = sys.argv[1:]
    del sys.argv[1:]  # the services parse what is left
    os.environ["OS_KEYSTONE_CONFIG_DIR"] = os.environ["OS_PLACEMENT_CONFIG_DIR"] = directory
    application = {"identity": identity, "placement": placement}[kind]()
    server = wsgi.Server((address, int(port)), application, numthreads=8, timeout=300)
    server.keep_alive_conn_limit = None
    server.start()
