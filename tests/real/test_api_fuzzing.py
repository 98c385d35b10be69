"""Schemathesis sends each route what its description allows, and what it does not."""

import subprocess

import pytest

from tests.support.clouds import cloud, spread
from tests.support.processes import MOACS
from tests.support.web import WebDaemon, token_of

pytestmark = pytest.mark.real

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,ignored_auth,unsupported_method"
)


def test_no_request_gets_a_500_or_an_answer_that_is_not_described(serve, tmp_path):
    daemon = WebDaemon(tmp_path, token := token_of(serve(cloud(*spread(1, 3, 0)))))
    with daemon.started(daemon.configure()):
        daemon.waiting_plan()
        command = [MOACS.with_name("schemathesis"), "run", f"{daemon.url}v1/openapi.json"]
        command += ["--url", daemon.url, "--header", f"X-Auth-Token: {token}", "--checks", CHECKS]
        command += ["--seed", "1", "--max-examples", "40", "--phases", "coverage,fuzzing"]
        subprocess.run(command, cwd=tmp_path, check=True)
        assert daemon.logs("An operator used the API or the web page")
        assert daemon.logs("A bug in moacs. Please report it") == []
