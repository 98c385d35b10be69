"""Snapshots, plans, traces and configuration, as people save them and as they break."""

import gzip
import json
import re
import resource
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.errors import InputError
from adapters.files import MIB, read_text
from adapters.snapshot import read_snapshot
from moacs_operator.config.file import load_config
from moacs_operator.plan import read_plan
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.verify import replay
from moacs_operator.simulation.traces import read_trace
from tests.support.clouds import BARE, DEFAULTS, decision
from tests.support.processes import moacs

V1 = Path(__file__).with_name("v1")
USE = "vm,vcpus,memory_mb,metric,t0,t1\nwéb,2,4096,cpu,12.5,\nwéb,2,4096,mem,50,60\n"
ARRIVALS = "arrival_s,vcpus,memory_mb,life_min_s,life_max_s\n0,2,4096,60,600\n30.5,1,512,,\n"


def trace(path):
    return repr(read_trace(path, 300))


SAMPLES = {
    "snapshot": (read_snapshot, (V1 / "snapshot.json").read_text()),
    "plan": (read_plan, (V1 / "plan.json").read_text()),
    "config": (load_config, "[scope]\nhosts = café-1, b\n[budget]\nmax_hosts = 3\n"),
    "use": (trace, USE),
    "arrivals": (trace, ARRIVALS),
}
SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be, unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "spaces": lambda text: ("\n " + text.replace("\n", " \t\n  ") + "\n\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(reader, content, folder):
    (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return reader(folder / "file")


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, kind, way):
    reader, text = SAMPLES[kind]
    assert read(reader, SAVED_AS[way](text), tmp_path) == read(reader, text, tmp_path)


@pytest.mark.parametrize("text", [USE, ARRIVALS])
def test_a_spreadsheets_export_reads_the_same(tmp_path, text):
    header, rows = text.replace(",", ";").replace(".", ",").split("\n", 1)
    exported = f"My export;;\n;;\n{header.upper().replace('_', ' ')};\n{rows};;;\n#end;;\n"
    assert read(trace, exported, tmp_path) == read(trace, text, tmp_path)


HOST = '{"name": "a", "vcpus": 1, "memory_mb": 1}'
SERVER = '{"id": "s", "host": "a", "vcpus": 1, "memory_mb": 1}'


def snapshot(hosts=HOST, servers=SERVER):
    return f'{{"hosts": [{hosts}], "servers": [{servers}]}}'


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_snapshot, "", "the file is empty"),
        (read_snapshot, '{"hosts": [\n}', "line 2, column 1: invalid JSON"),
        (read_snapshot, "[" * 100_000, "nested more than 32 levels deep"),
        (read_snapshot, gzip.compress(b"{}")[:-5], "the gzip data is damaged"),
        (read_snapshot, b"\x89PNG\r\n\0\0", "not a text file"),
        (
            read_snapshot,
            snapshot().replace('"s"', '"é"').encode("latin-1"),
            "line 1: this line is not UTF-8",
        ),
        (read_snapshot, '{"version": 2}', "Upgrade moacs-operator"),
        (read_snapshot, snapshot(HOST.replace("1,", "-1,")), "$.hosts[0].vcpus"),
        (read_snapshot, snapshot(f"{HOST}, {HOST}"), "'a' appears 2 times"),
        (read_snapshot, snapshot(""), "servers[0] is on 'a', which is not in hosts"),
        (read_snapshot, snapshot(HOST, SERVER[:-1] + ', "moveable": false}'), "mean 'movable'"),
        (read_snapshot, snapshot(HOST, SERVER[:-1] + ', "vcpus": 9}'), "appears twice"),
        (read_snapshot, snapshot(HOST[:-1] + ', "reserved": {"v-cpu": 1}}'), "$.hosts[0].reserved"),
        (
            read_snapshot,
            snapshot(HOST, SERVER[:-1] + ', "status": "on!"}'),
            "letters, digits and _",
        ),
        (
            read_snapshot,
            (V1 / "snapshot.json").read_text().replace('"s1",\n    "s2"', '"db-1"'),
            "Use server ids",
        ),
        (read_plan, snapshot(), "not a valid plan: the field 'migrations' is missing"),
        (read_plan, "Releases 3 hosts", "Save a plan with `-f json`"),
        (
            trace,
            USE.replace("4096", '"4,096"'),
            "line 2: memory_mb is 4,096, which can be read in two",
        ),
        (trace, USE.replace("50", "half"), "line 3: t0 is 'half'"),
        (trace, ARRIVALS.replace("30.5", "#DIV/0!"), "line 3: arrival_s is '#DIV/0!'"),
        (trace, USE.replace("wéb", "web", 1), "vm 'wéb' has no cpu row"),
        (trace, USE[:-4], "line 3: this row has fewer cells"),
        (trace, ARRIVALS.replace("30.5", "1e9"), "covers more than 366 days"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_name_and_the_cause(tmp_path, reader, content, message):
    with pytest.raises(InputError, match=f"^{tmp_path}/file.*{re.escape(message)}"):
        read(reader, content, tmp_path)


def test_unknown_fields_of_a_snapshot_are_noted(tmp_path):
    text = snapshot(HOST[:-1] + ', "state": "down"}')
    assert read(read_snapshot, text, tmp_path).notes == (
        "moacs ignored unknown fields in the snapshot: state.",
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_for_gzip_too(tmp_path, pack):
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        read(lambda path: read_text(path, MIB), pack(b" " * (MIB + 1)), tmp_path)


def test_letter_case_does_not_matter_in_novas_words(tmp_path):
    def written(word):
        machine = {"name": "a", "vcpus": 1, "memory_mb": 1, "traits": [word("custom_ssd")]}
        machine |= {"reserved": {word("vcpu"): 1}, "leaked": {"x": {word("vcpu"): 1}}}
        guest = {"id": "s", "host": "a", "vcpus": 1, "memory_mb": 1, "status": word("shutoff")}
        apart = {"name": "g", "policy": word("affinity"), "members": []}
        text = json.dumps({"hosts": [machine], "servers": [guest], "server_groups": [apart]})
        return read(read_snapshot, text, tmp_path)

    found = written(str.lower)
    assert found == written(str.upper) == written(str.title)
    assert (found.servers[0].status, found.hosts[0].traits) == ("SHUTOFF", ("CUSTOM_SSD",))


@pytest.mark.parametrize(
    ("command", "head", "piece", "message"),
    [
        ("plan --snapshot", '{"servers": [], "hosts": [', "{},", "limit of 10,000,000 values"),
        ("apply", '{"released": [], "migrations": [', "[],", "limit of 10,000,000 values"),
        ("simulate --trace", "vcpus,memory_mb,arrival_s", ",", "line is over the limit of 16 MiB"),
        ("apply", '{"notes": ["\N{DESKTOP COMPUTER}', "x", "more memory than this process may use"),
    ],
)
def test_a_small_gzip_file_cannot_exhaust_the_memory(tmp_path, command, head, piece, message):
    part = gzip.compress((piece * (MIB // len(piece))).encode())
    (file := tmp_path / "small.gz").write_bytes(gzip.compress(head.encode()) + part * 200)

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (900 * MIB,) * 2)

    assert message in moacs(*command.split(), file, status=2, preexec_fn=cap).stderr


def use_or_refuse(kind, content, folder):
    """Whatever is accepted must also get through the code that follows."""
    try:
        value = read(SAMPLES[kind][0], content, folder)
    except InputError as error:
        assert str(error).startswith(f"{folder}/file")
        assert len(str(error)) < 900
        return
    if kind == "snapshot":
        plan = decision(value, DEFAULTS).plan
        assert replay(plan, Rules(CloudView(value, DEFAULTS)))[1] == []
    elif kind == "plan":
        replay(value, Rules(CloudView(read_snapshot(V1 / "snapshot.json"), BARE)))


@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=300)
@given(place=st.floats(0, 1), cut=st.integers(0, 9), junk=st.binary(max_size=4))
def test_damaged_bytes_are_read_or_refused(tmp_path_factory, kind, place, cut, junk):
    raw = SAMPLES[kind][1].encode()
    at = int(place * len(raw))
    use_or_refuse(kind, raw[:at] + junk + raw[at + cut :], tmp_path_factory.getbasetemp())


VALUES = [None, True, 0, -1, 10**9, 10**30, 0.5, 1e-320, "", "7", "\ud800", [], [[]], [0], {}]
VALUES += [{"VCPU": 10**9}, {"measured CPU": 5}, {"x": {"y": 1}}, "cmp01"]


@pytest.mark.parametrize("kind", ["snapshot", "plan"])
@settings(max_examples=500)
@given(rng=st.randoms(use_true_random=True))
def test_any_value_in_any_field_is_read_or_refused(tmp_path_factory, kind, rng):
    node = document = json.loads(SAMPLES[kind][1])
    key = rng.choice([*node, *(["hosts", "servers"] if kind == "snapshot" else ["migrations"]) * 9])
    while isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        node = node[key]
        key = rng.choice(list(node)) if isinstance(node, dict) else rng.choice([0, -1])
    node[key] = rng.choice(VALUES)
    use_or_refuse(kind, json.dumps(document), tmp_path_factory.getbasetemp())
