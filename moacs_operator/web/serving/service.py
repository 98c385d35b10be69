"""The API and the web page as a part of the daemon."""

import sys
import threading
import time
from collections.abc import Callable

import structlog

from adapters.clock import SystemClock
from adapters.errors import MoacsError, brief
from adapters.openstack.client.keystone import Keystone
from moacs_operator.config.options import Config, host_and_port
from moacs_operator.journal.store import open_journal
from moacs_operator.operations.lookout import Lookout
from moacs_operator.runtime.control import Control
from moacs_operator.web.backend import Backend, Seen
from moacs_operator.web.policy import Policy
from moacs_operator.web.serving.app import App
from moacs_operator.web.serving.server import Server, Tls, tls_of
from moacs_operator.wiring import Site

log = structlog.get_logger()

_LOOK_SECONDS = 0.5
_REST = 4  # times as long as the last look took, so that a large cloud leaves time for the rest
_LONGEST_REST_SECONDS = 20
_LISTEN_AGAIN_SECONDS = 5
_SWITCH_SECONDS = 0.0001  # Python's default is 0.005
_SILENT_SECONDS = 1  # a pause must work as soon as the journal works again


class WebService:
    """It has its own connections to the cloud and the journal, so it holds no lock of the jobs."""

    def __init__(self, config: Config, os_cloud: str | None) -> None:
        """Raises InputError. It sends nothing, and does not listen yet."""
        self._os_cloud, self._listen = os_cloud, config.api.listen
        self._journal, self._seen = open_journal(config, SystemClock(), _SILENT_SECONDS), Seen()
        self._server: Server | None = None
        self._warning: str | None = None
        self.prepare(config)()

    def prepare(self, config: Config) -> Callable[[], None]:
        """Raises InputError, or returns the function that switches to this configuration."""
        site = Site(config, self._os_cloud, Control(), journal=self._journal)
        keystone, policy = Keystone(site.api.connection), Policy(config.api.policy_file)
        backend = Backend(
            site.context, site.context_with_latest_samples, keystone, policy, self._seen
        )
        tls = tls_of(config.api)

        def switch() -> None:
            self._backend, self._lookout = backend, Lookout(site.context)
            self._tls: Tls | None = tls
            if self._server:
                self._server.ssl_adapter = tls

        return switch

    def start(self) -> None:
        # After each row from the journal, a thread waits this long for a cycle that is computing.
        sys.setswitchinterval(_SWITCH_SECONDS)
        threading.Thread(target=self._keep_looking, daemon=True).start()
        if not self._try_to_listen():
            threading.Thread(target=self._keep_trying, daemon=True).start()

    def warnings(self) -> list[str]:
        return [self._warning] if self._warning else []

    def _try_to_listen(self) -> bool:
        """The address may be busy, or on another controller. Hosts must be woken all the same."""
        # Two daemons on one machine must not share a cookie.
        app = App(lambda: self._backend, f"moacs-{host_and_port(self._listen)[1]}")
        try:
            (server := Server(self._listen, app, self._tls)).begin()
        except OSError as error:
            if not self._warning:
                log.error("The daemon cannot serve the API", error=brief(error))
            self._warning = f"The daemon cannot listen on {self._listen}. Check [api] listen."
            return False
        self._server, self._warning = server, None
        log.info("Serving the API and the web page", address=self._listen)
        return True

    def _keep_trying(self) -> None:
        while not self._try_to_listen():
            time.sleep(_LISTEN_AGAIN_SECONDS)

    def _keep_looking(self) -> None:
        while True:
            began = time.monotonic()
            self._look()
            self._seen.has_looked.set()
            rest = min(_REST * (time.monotonic() - began), _LONGEST_REST_SECONDS)
            time.sleep(max(rest, _LOOK_SECONDS))

    def _look(self) -> None:
        lookout = self._lookout
        try:
            lookout.look()
        except MoacsError as error:
            self._seen.error = str(error)
        except Exception:
            log.exception("A bug in moacs. Please report it", job="look")
            self._seen.error = "This is a bug in moacs. The daemon's log has the details."
        if lookout.sight and lookout.sight is not self._seen.sight:
            self._seen.show(lookout.sight)
