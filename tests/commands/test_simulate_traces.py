"""What `simulate` does with the times and the numbers of a trace."""

import numpy as np
import pytest

from adapters.files import to_json
from moacs_operator.simulation.traces import read_trace
from moacs_operator.simulation.workload import starting_from
from tests.support.clouds import cloud, host, server
from tests.support.processes import inline, inline_json

ARRIVALS = "arrival_s,vcpus,memory_mb,life_min_s,life_max_s\n"
MEASURED = cloud(
    host("a"), server("a1", "a", vcpus=4, memory_mb=4096, cpu_used=1, memory_used_mb=1024)
)


@pytest.fixture
def trace(tmp_path):
    def write(text):
        (path := tmp_path / "trace.csv").write_text(text)
        return path

    return write


@pytest.fixture
def snapshot(tmp_path):
    (path := tmp_path / "cloud.json").write_text(to_json(MEASURED))
    return "--snapshot", path


def folder_of(tmp_path, text):
    (folder := tmp_path / "trace").mkdir()
    for i in range(4):
        (folder / f"vm_{i}").write_text(text)
    return folder


def test_a_refused_boot_is_counted_in_json(trace):
    path = trace(f"{ARRIVALS}0,1,512,,\n100,1,9999999,,\n")
    found = inline_json("simulate", "--trace", path, "--hosts", 1)
    assert (found["moacs"]["refused_boots"], found["refused_by_consolidation"]) == (1, 0)


def test_on_a_snapshot_servers_arrive_at_the_times_of_the_trace(trace, snapshot):
    flags = "simulate", *snapshot, "--trace", trace(f"{ARRIVALS}4000,1,512,60,60\n")
    assert inline_json(*flags, "--to-hour", 1)["moacs"]["boots"] == 0
    assert inline_json(*flags, "--from-hour", 1)["moacs"]["boots"] == 1
    workload = starting_from(MEASURED, read_trace(flags[-1], 300))
    assert (workload.arrives[1], workload.leaves[1]) == (4000, 4060)


def test_times_that_are_moved_are_said_to_be(trace, snapshot):
    for first, flags in ((4000, ()), (1_700_000_000, snapshot)):
        found = inline_json("simulate", *flags, "--trace", trace(f"{ARRIVALS}{first},1,512,,\n"))
        assert f"{first} s were subtracted" in found["method"]


def test_arrivals_leave_the_snapshots_servers_their_measured_use(trace, snapshot):
    path = trace(f"{ARRIVALS}3600,1,512,,\n3700,1,512,,\n")
    alone = inline_json("simulate", *snapshot, "--to-hour", 1)
    both = inline_json("simulate", *snapshot, "--trace", path, "--to-hour", 1)
    assert both["moacs"] == alone["moacs"]
    workload = starting_from(MEASURED, read_trace(path, 300))
    memory = workload.memory[workload.samples_of(np.arange(3)), 0]
    assert memory == pytest.approx([0.25, np.nan, np.nan], nan_ok=True)


def test_a_trace_of_cpu_alone_leaves_them_their_measured_memory(trace):
    path = trace("vm,vcpus,memory_mb,metric,t0,t1\nweb,2,4096,cpu,10,20\n")
    workload = starting_from(MEASURED, read_trace(path, 300))
    assert (workload.cpu.tolist(), workload.memory.tolist()) == ([[0.1, 0.2]], [[0.25, 0.25]])


@pytest.mark.parametrize("line", ["60.5 10.25", "60\t10", "60,10", "60.5,10.25", "60, 10", "60;10"])
def test_a_trace_with_two_numbers_a_line_is_refused(tmp_path, line):
    """Each line has the CPU and the memory of five minutes, so this is not four hours."""
    folder = folder_of(tmp_path, f"{line}\n" * 24)
    said = inline("simulate", "--trace", folder, "--hosts", 3, "-f", "json", status=2).stderr
    assert "vm_0" in said
    assert "one CPU percentage" in " ".join(said.split())


def test_a_comma_is_a_decimal_mark_where_other_lines_have_one_number(tmp_path):
    folder = folder_of(tmp_path, "12\r\n\r\n 50,5 \r\n")
    assert read_trace(folder, 300).cpu[0].tolist() == [0.12, 0.505]


@pytest.mark.parametrize("text", ['"12"\n"50.5"\n', "12,\n50.5,\n", "1.2E+01\n5.05E+01\n"])
def test_percentages_are_read_as_a_spreadsheet_saves_them(tmp_path, text):
    assert read_trace(folder_of(tmp_path, text), 300).cpu[0].tolist() == [0.12, 0.505]


def test_a_first_line_that_is_no_percentage_is_named(tmp_path):
    said = inline("simulate", "--trace", folder_of(tmp_path, "N/A\n12\n"), status=2).stderr
    assert "line 1 is 'N/A'" in said


def test_an_empty_cell_does_not_move_the_later_samples(tmp_path):
    said = inline("simulate", "--trace", folder_of(tmp_path, '7\n""\n12\n'), status=2).stderr
    assert "line 2" in said
