"""A Redfish BMC on loopback, in the test's own process."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from adapters.power.bmc_file import BmcFile
from adapters.power.redfish import RedfishPower

HEADER = "host,address,username,password\n"
ROOT = "/redfish/v1"
SYSTEM, CHASSIS = f"{ROOT}/Systems/1", f"{ROOT}/Chassis/1"
RESET = f"{SYSTEM}/Actions/ComputerSystem.Reset"


def link(path):
    return {"@odata.id": path}


class Bmc(ThreadingHTTPServer):
    """One system that is on. A test changes `pages`, or what `on_get` and `on_reset` answer."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.file, self.resets, self.logins = folder, folder / "bmcs.csv", [], 0
        self.tls, self.on_connect = None, lambda: None
        self.on_get, self.on_reset = lambda: None, lambda _: (204, None)
        self.action = {
            "target": RESET,
            "ResetType@Redfish.AllowableValues": ["On", "ForceOff", "GracefulShutdown"],
        }
        self.system = {
            "Id": "1",
            "PowerState": "On",
            "Actions": {"#ComputerSystem.Reset": self.action},
            "Links": {"Chassis": [link(CHASSIS)]},
        }
        self.pages = {
            ROOT: {"Id": "root", "Systems": link(f"{ROOT}/Systems")},
            f"{ROOT}/Systems": {"Name": "systems", "Members": [link(SYSTEM)]},
            SYSTEM: self.system,
        }
        self.pages[ROOT]["Chassis"] = link(f"{ROOT}/Chassis")
        self.pages[f"{ROOT}/Chassis"] = {"Name": "chassis", "Members": []}
        self.add_chassis(CHASSIS)

    def add_chassis(self, path, **parts):
        members = self.pages[f"{ROOT}/Chassis"]["Members"]
        members += [link(path)] * (path not in self.pages)
        self.pages[path] = {
            "Id": path.rpartition("/")[2],
            "Name": "box",
            "ChassisType": "RackMount",
            "Links": {"ComputerSystems": [link(SYSTEM)]},
        } | {name: link(f"{path}/{name}") for name in parts}
        self.pages |= {f"{path}/{name}": body for name, body in parts.items()}

    def use_tls(self, certificate):
        """For each new connection. Returns the certificate's file."""
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        (both := self.folder / "bmc.key").write_text(certificate.pem + certificate.key_pem)
        self.tls.load_cert_chain(both)
        (file := self.folder / "bmc.pem").write_text(certificate.pem)
        return str(file)

    def get_request(self):
        connection, address = super().get_request()
        self.on_connect()
        return self.tls.wrap_socket(connection, True) if self.tls else connection, address

    @property
    def address(self):
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.server_port}"

    def driver(self, ca_file=""):
        self.file.write_text(f"{HEADER}h,{self.address},operator,sesame\n")
        return RedfishPower(BmcFile(self.file, "redfish"), ca_file)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.005], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.path.rstrip("/")
        self.server.logins += "Authorization" in self.headers
        refusal = path != ROOT and self.server.on_get()
        page = self.server.pages.get(path)
        self.reply(*(refusal or ((200, page) if page else (404, fault("No such page.")))))

    def do_POST(self):
        kind = json.loads(self.rfile.read(int(self.headers["Content-Length"]))).get("ResetType")
        self.server.resets.append(kind)
        self.reply(*self.server.on_reset(kind))

    def reply(self, status, body):
        data = json.dumps(body).encode() if body else b""
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


def fault(text):
    return {"error": {"code": "Base.1.8.GeneralError", "message": text}}
