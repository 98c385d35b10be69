"""Ironic's API and conductor with a new database: `ironicd.py --config-file FILE`."""

import sys

from loopback import confine

confine()  # at import, so that Ironic's worker processes get it too

if __name__ == "__main__":
    from ironic.command import dbsync, singleprocess

    (dbsync if "create_schema" in sys.argv else singleprocess).main()
