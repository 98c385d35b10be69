"""The file of BMCs, and a power driver from another package."""

import csv
import io
import os
import sys

import pytest

from adapters.errors import InputError, Refused
from adapters.power.bmc_file import BmcFile
from moacs_operator.config.file import load_config
from moacs_operator.runtime.power import bmcs_of, open_driver
from tests.support.clouds import DEFAULTS, OURS, cloud, configured, host
from tests.support.processes import inline, quick_conf

ROWS = [
    ["host", "address", "username", "password"],
    ["cmp1", "10.0.0.1", "root", 'p;ä,s"s#1'],
    ["cmp2", "https://bmc2:8443/redfish/v1/Systems/2/", "root", "0012"],
    ["cmp3", "fd00::3", "root", "1,5"],
]


def saved(path, rows, encoding="utf-8", **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(("end", "quoting"), [("\r\n", csv.QUOTE_MINIMAL), ("\r", csv.QUOTE_ALL)])
def test_it_reads_the_same_however_it_was_saved(tmp_path, encoding, delimiter, end, quoting):
    rows = [[cell.title() for cell in ROWS[0]], *ROWS[1:], [""] * 4]
    rows = [[*row[::-1], ""] for row in rows]
    dialect = {"delimiter": delimiter, "lineterminator": end, "quoting": quoting}
    bmcs = BmcFile(saved(tmp_path / "bmcs.csv", rows, encoding, **dialect), "redfish").of
    assert [(host, bmc.url + bmc.system, bmc.password) for host, bmc in bmcs.items()] == [
        ("cmp1", "https://10.0.0.1:443", ROWS[1][3]),
        ("cmp2", "https://bmc2:8443/redfish/v1/Systems/2", "0012"),
        ("cmp3", "https://[fd00::3]:443", "1,5"),
    ]
    assert "0012" not in repr(bmcs)


@pytest.mark.parametrize(
    "address",
    [
        "https://10.0.0.1/redfish/v1/Systems/1",
        "http://10.0.0.1",
        "HTTPS://BMC2.:8443/redfish/v1/systems/2",
        "bmc2:8443",
        "[fd00:0::3]:443",
    ],
)
def test_two_hosts_that_may_be_one_system_are_refused(tmp_path, address):
    with pytest.raises(InputError, match=r"cmp9 and cmp. may refer to the same system"):
        BmcFile(saved(tmp_path / "b.csv", [*ROWS, ["cmp9", address, "root", "x"]]), "redfish")


@pytest.mark.parametrize(
    "rows",
    [
        [["cmp9", "10.0.0.9", "root", "sesame"]],
        [ROWS[0], ["cmp9", "https://root:sesame@10.0.0.9", "root", "x"]],
        [ROWS[0], ["cmp9", "open sesame", "root", "10.0.0.9"]],
        [ROWS[0], ["cmp9", "10.0.0.9", "root", "open", "sesame"]],
        [ROWS[0], ["cmp9", "10.0.0.9", "", "sesame"]],
        [ROWS[0], ["cmp9", "10.0.0.9", "root", "sesame"], ["cmp9", "10.0.0.8", "root", "sesame"]],
    ],
)
def test_no_mistake_shows_a_password(tmp_path, rows):
    with pytest.raises(InputError) as caught:
        BmcFile(saved(tmp_path / "b.csv", rows), "redfish")
    assert "sesame" not in str(caught.value)


@pytest.mark.parametrize(
    ("row", "why"), [("cmp1,10.0.0.007,root,x", "leading zeros"), ('cmp1,bmc1,root,"x', "quote")]
)
def test_a_row_that_could_be_misread_is_refused(tmp_path, row, why):
    (path := tmp_path / "b.csv").write_text(f"{','.join(ROWS[0])}\n{row}\ncmp2,bmc2,root,y\n")
    with pytest.raises(InputError, match=why):
        BmcFile(path, "ipmi")


def test_restore_enables_the_hosts_that_are_on_though_the_file_is_gone(serve, tmp_path):
    served = serve(cloud(host("a"), host("b", **OURS)))
    conf = quick_conf(tmp_path, f"[power]\ndriver = ipmi\nbmc_file = {tmp_path}/gone.csv")
    assert "gone.csv" in inline("restore", *conf, status=None).stderr
    assert served.cloud.hosts["b"].enabled


def test_a_relative_path_is_a_credential_of_systemds(tmp_path, monkeypatch):
    saved(tmp_path / "bmcs.csv", ROWS[:2])
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    config = configured(DEFAULTS, power={"driver": "ipmi", "bmc_file": "bmcs.csv"})
    assert bmcs_of(config)["cmp1"].url == "ipmi://10.0.0.1:623"


def test_another_package_can_add_a_driver(tmp_path, monkeypatch):
    (info := tmp_path / "site-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: site\nVersion: 1.0")
    (info / "entry_points.txt").write_text("[moacs.power_drivers]\npdu = site_power:Pdu")
    (tmp_path / "site_power.py").write_text(
        "class Pdu:\n    def __init__(self, context):\n        self.options = context.options\n"
    )
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    (tmp_path / "moacs.conf").write_text("[power]\ndriver = pdu\n[power_options]\nrack = 7")
    assert open_driver(load_config(tmp_path / "moacs.conf"), None).options == {"rack": "7"}
    with pytest.raises(InputError, match="Did you mean 'pdu'"):
        open_driver(configured(power={"driver": "pdus"}), None)


def test_a_changed_file_is_read_again_though_its_size_and_time_are_the_same(tmp_path):
    bmcs = BmcFile(path := saved(tmp_path / "b.csv", ROWS), "redfish")
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(b"0012", b"0013").replace(b"cmp3", b"cmp4"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (bmcs["cmp2"].password, bmcs["cmp4"].hostname) == ("0013", "fd00::3")
    with pytest.raises(Refused, match="no row for cmp3"):
        bmcs["cmp3"]


@pytest.mark.parametrize("rows", [None, ROWS[:1], [*ROWS, ["cmp9", "10.0.0.1", "root", "x"]]])
def test_a_file_that_breaks_stops_power_offs_but_no_wake_until_it_is_fixed(tmp_path, rows):
    bmcs = BmcFile(path := saved(tmp_path / "b.csv", ROWS), "redfish")
    saved(path, rows) if rows else path.unlink()
    assert bmcs["cmp1"].hostname == "10.0.0.1"
    with pytest.raises(Refused, match=r"does not power off cmp1 until .*b\.csv"):
        bmcs.for_power_off("cmp1")
    saved(path, ROWS)
    assert bmcs.for_power_off("cmp1").hostname == "10.0.0.1"
