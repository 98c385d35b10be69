"""`moacs doctor --nova-conf`."""

import pytest

from adapters.errors import InputError
from moacs_operator.config.nova_conf import NovaConf
from tests.support.clouds import cloud, host, spread
from tests.support.processes import inline, inline_json, quick_conf

SCHEDULER = """
[DEFAULT]
transport_url = rabbit://nova:sesame@mq
[filter_scheduler]
available_filters = nova.scheduler.filters.all_filters
available_filters = site.filters.LicenseFilter
# enabled_filters = JsonFilter
enabled_filters = ComputeFilter, {}
"""


@pytest.mark.parametrize(
    ("text", "ours", "result", "said"),
    [
        (SCHEDULER.format("PciPassthroughFilter"), "", "ok", "models every enabled filter"),
        (
            SCHEDULER.format("LicenseFilter,\n  IoOpsFilter"),
            "",
            "warn",
            "IoOpsFilter, LicenseFilter.",
        ),
        (SCHEDULER.format("NumInstancesFilter"), "", "FAIL", "max_instances_per_host = 50"),
        (
            SCHEDULER.format("NumInstancesFilter\nmax_instances_per_host: 30"),
            "[nova]\nmax_instances_per_host = 30",
            "ok",
            "models every enabled filter",
        ),
        (SCHEDULER.format("AggregateNumInstancesFilter"), "", "FAIL", "raise_cap = true"),
        ("[libvirt]\ncpu_mode = custom\ncpu_models = Broadwell", "", "warn", "uniform_cpu_model"),
        ("[libvirt]\ncpu_mode = 'host-passthrough'", "", "FAIL", "host_passthrough = true"),
        (
            SCHEDULER.format("BlazarFilter\n[blazar:physical:host]\naggregate_freepool_name=free"),
            "",
            "FAIL",
            "blazar_pool = free.",
        ),
    ],
)
def test_it_names_what_we_do_not_model_and_the_line_to_add(
    serve, tmp_path, text, ours, result, said
):
    serve(cloud(*spread(1)))
    (tmp_path / "nova.conf").write_text(text)
    flags = "--nova-conf", tmp_path / "nova.conf", *quick_conf(tmp_path, ours)
    checks = inline_json("doctor", *flags, status=int(result == "FAIL"))["checks"]
    (check,) = (check for check in checks if check["name"] == "nova.conf")
    assert (check["result"], said in check["detail"]) == (result, True)
    assert "sesame" not in str(checks)


@pytest.mark.parametrize("text", ["[DEFAULT]\nsesame", "password = sesame", "[run]\ndry_run = no"])
def test_another_file_is_refused_and_no_line_of_it_is_shown(tmp_path, text):
    (tmp_path / "nova.conf").write_text(text)
    said = inline("doctor", "--nova-conf", tmp_path / "nova.conf", status=2).stderr
    assert ("path of a nova.conf" in " ".join(said.split()), "sesame" in said) == (True, False)


ON_RBD = "[DEFAULT]\n{}\n[libvirt]\nimages_type = rbd\nimages_rbd_pool = vms"
ON_FILES = "[DEFAULT]\n{}\n[libvirt]\nimages_type = qcow2"


@pytest.mark.parametrize(
    ("files", "ours", "result"),
    [
        ([ON_RBD.format("")], "", "ok"),
        ([ON_RBD.format("host = a"), ON_RBD.format("host = b")], "", "ok"),
        ([ON_RBD.format(""), ON_FILES.format("")], "", "FAIL"),
        ([ON_RBD.format("host = a"), ON_FILES.format("host = b")], "", "FAIL"),
        ([ON_RBD.format(""), ON_RBD.format("") + "2"], "", "FAIL"),
        ([ON_RBD.format(""), "[libvirt]\nvirt_type = kvm"], "", "warn"),
        ([ON_RBD.format("host = a"), ON_FILES.format("host = b")], "a:ceph, b:local", "ok"),
        ([ON_RBD.format("host = a"), ON_FILES.format("host = b")], "a:local, b:ceph", "FAIL"),
        ([ON_RBD.format(""), ON_FILES.format("")], "*:ceph", "FAIL"),
        ([ON_RBD.format(""), ON_FILES.format("")], "b:local, *:ceph", "ok"),
        ([ON_RBD.format(""), ON_RBD.format("") + "2"], "b:local, *:ceph", "FAIL"),
        ([ON_RBD.format("")], "*:local", "FAIL"),
        (["[DEFAULT]\nhost = a\n[libvirt]\nimages_type = lvm"], "*:local", "FAIL"),
    ],
)
def test_it_checks_where_hosts_keep_disks(serve, tmp_path, files, ours, result):
    serve(cloud(*(host(name, disk_gb=100, disk_available_gb=94) for name in "ab")))
    flags = list(quick_conf(tmp_path, f"[nova]\nstorage = {ours}"))
    for number, text in enumerate(files):
        (path := tmp_path / f"nova{number}.conf").write_text(text)
        flags += ["--nova-conf", path]
    checks = inline_json("doctor", *flags, status=int(result == "FAIL"))["checks"]
    (check,) = (check for check in checks if check["name"] == "Storage")
    assert (check["result"], "[nova] storage" in check["detail"]) == (result, result != "ok")


def test_an_images_type_that_nova_does_not_have_is_not_taken_for_files(tmp_path):
    (path := tmp_path / "nova.conf").write_text("[libvirt]\nimages_type = rbd  # Ceph")
    with pytest.raises(InputError, match="images_type is not valid"):
        assert NovaConf(path).disks
