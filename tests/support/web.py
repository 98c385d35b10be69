"""The API and the web page: on a rig in this process, or in a real daemon."""

import html
import re

import requests
from werkzeug.test import Client

from adapters.openstack.client.keystone import Keystone
from moacs_operator.journal.processes import this_process
from moacs_operator.journal.store import DaemonReport
from moacs_operator.operations.lookout import Lookout
from moacs_operator.web.backend import Backend, Seen
from moacs_operator.web.policy import Policy
from moacs_operator.web.serving.app import ROUTES, App
from tests.lab.common import eventually, free_port
from tests.support.daemon_process import Daemon
from tests.support.processes import quick_conf

WITHOUT_A_TOKEN = {"/sign-in", "/v1/openapi.json"}
GUARDED = [(r.method, r.path.format(id="0")) for r in ROUTES if r.path not in WITHOUT_A_TOKEN]
HOSTILE = '"></a></script><img src=x onerror="document.title=1">{{7*7}}&name=b#/../`x`'


def token_of(fake, user="admin"):
    return fake.api(user).connection.session.get_token()


def text_of(reply):
    """What a person reads on the page."""
    main = re.search(r"<main.*?>(.*)</main>", reply.text, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", main)).split())


class Web:
    """`fake` is only its Keystone."""

    def __init__(self, rig, fake, policy=""):
        self.rig, self.fake, self.seen, self._lookout = rig, fake, Seen(), Lookout(rig.context)
        keystone = Keystone(fake.api().connection)
        backend = Backend(rig.context, lambda: rig.context, keystone, Policy(policy), self.seen)
        self.app = App(lambda: backend)
        self.client, self.token = Client(self.app), token_of(fake)
        self.report("acting")
        self.look()

    def report(self, mode):
        report = DaemonReport(process=this_process(), seen=self.rig.clock.now(), mode=mode)
        self.rig.journal.report(report)

    def look(self):
        self._lookout.look()
        self.seen.show(self._lookout.sight)

    def ask(self, method, path, status=200, token=None, **more):
        headers = {"X-Auth-Token": self.token if token is None else token}
        reply = self.client.open(path, method=method, headers=headers, **more)
        assert status in (reply.status_code, None), reply.text[-3000:]
        return reply

    def get(self, path, status=200, **query):
        reply = self.ask("GET", path, status, query_string=query or None)
        return reply.json if path.startswith("/v1/") else text_of(reply)

    def post(self, path, status=200, **body):
        return self.ask("POST", path, status, json=body).json

    def csrf(self, path="/sign-in"):
        return re.search(r'name="csrf" value="(.*?)"', self.client.get(path).text)[1]

    def sign_in(self, user="admin", path="/sign-in", **more):
        form = {"user": user, "password": self.fake.credentials()["password"]}
        return self.client.post(path, data=form | {"csrf": self.csrf()}, **more)


class WebDaemon(Daemon):
    def __init__(self, folder, token):
        folder.mkdir(exist_ok=True)
        super().__init__(folder)
        self.api_port, self.session = free_port(), requests.Session()
        self.url = f"http://127.0.0.1:{self.api_port}/"
        self.session.trust_env, self.session.headers["X-Auth-Token"] = False, token

    def configure(self, more=""):
        """It acts, and each plan waits for approval. `more` begins in the section [api]."""
        text = "[reserve]\ncheck_seconds = 0.5\n[run]\nlisten =\ninterval_seconds = 1\n"
        text += f"dry_run = false\napproval = true\n[api]\nlisten = 127.0.0.1:{self.api_port}\n"
        return quick_conf(self.folder, text + more)

    def get(self, path):
        return self.session.get(self.url + path, timeout=60).json()

    def post(self, path, status=200, **body):
        reply = self.session.post(self.url + path, json=body, timeout=60)
        assert reply.status_code == status, reply.text
        return reply.json()

    def carry_out(self, action, *hosts):
        """The outcome."""
        id_ = self.post(f"v1/{action}", 202, hosts=hosts)["id"]
        return eventually(lambda: self.get(f"v1/requests/{id_}")["outcome"])

    def waiting_plan(self):
        eventually(lambda: self.get("v1/plan").get("state") == "waiting")
        return self.get("v1/plan")
