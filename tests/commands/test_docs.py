"""The commands, settings, code and links that the docs show."""

import re
import shlex
import textwrap

import pytest

from adapters.fake.sample import sample_cloud
from moacs_operator.config.file import load_config
from moacs_operator.execution import states
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import DEFAULTS, ROOT, server
from tests.support.processes import inline

DOCS = ROOT / "docs"
PAGES = [
    *(ROOT / name for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md")),
    *sorted(DOCS.rglob("*.md")),
]


def blocks(page, language):
    """This includes blocks that are indented in a list."""
    pattern = rf"^ *```{language}\n(.*?)^ *```"
    found = re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL)
    return [textwrap.dedent(text) for text in found]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """The anchors that GitHub makes from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(page):
    return [
        line
        for text in blocks(page, "sh")
        for line in text.splitlines()
        if line.startswith("moacs ")
    ]


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_each_moacs_command_of_a_page_succeeds_in_its_order(serve, tmp_path, monkeypatch, page):
    fake = serve(sample_cloud(6, 12)).cloud
    fake.lifetimes.begin(gone := server("gone", min(fake.hosts)), fake.now - 9000)
    fake.lifetimes.end(gone, fake.now - 4000)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("adapters.usage.diagnostics._FIRST_GAP_SECONDS", 0)
    for line in commands(page):
        command, _, file = line.partition(" #")[0].partition(" > ")
        command = command.replace("--from-hour 168", "")  # this cloud has only an hour to replay
        said = inline(*shlex.split(command)[1:]).stdout
        if file:
            (tmp_path / file.strip()).write_text(said)


def test_the_solver_example_prints_what_it_says(capsys):
    (code,) = blocks(DOCS / "explanation" / "algorithm.md", "python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"# prints: (.*)", code)


def test_the_settings_that_the_docs_show_are_valid(tmp_path):
    settings = [text for page in PAGES for text in blocks(page, "ini")]
    for text in settings:
        (tmp_path / "moacs.conf").write_text(text)
        assert load_config(tmp_path / "moacs.conf") != DEFAULTS


def test_every_relative_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert not broken, "\n".join(broken)


def test_every_alert_has_its_meaning_and_its_advice():
    for alert in re.findall(r"alert: (\w+)", (ROOT / "etc" / "alerts.yaml").read_text()):
        assert f"`{alert}`" in (DOCS / "reference" / "metrics.md").read_text()
        assert f"### `{alert}`" in (DOCS / "how-to" / "troubleshoot.md").read_text()


def test_every_kind_of_hold_is_in_the_reference():
    page = (DOCS / "reference" / "holds.md").read_text()
    assert [kind for kind in Kind if f"`{kind}`" not in page] == []


def test_the_undo_guide_uninstalls_with_the_commands_that_are_tested_under_systemd():
    *_, removal = blocks(DOCS / "install.md", "sh")
    undo = "".join(blocks(DOCS / "how-to" / "undo.md", "sh")).splitlines()
    assert set(removal.replace("/opt/moacs/bin/", "").splitlines()) <= set(undo)


def diagram(table):
    arrows = (
        f"    {old.name} --> {new.name}: {when.replace(';', ',')}"
        for old, changes in table.items()
        for new, when in changes.items()
    )
    return "\n".join(["stateDiagram-v2", *arrows]) + "\n"


def test_the_diagram_of_a_hosts_states_is_the_table():
    assert blocks(ROOT / "docs" / "architecture.md", "mermaid") == [diagram(states.HOST)]


def test_the_list_of_events_has_every_kind():
    rows = re.findall(
        r"^\| (`.*?) \|", (DOCS / "reference" / "events.md").read_text(), re.MULTILINE
    )
    assert {kind.dotted for kind in EventKind} <= set(re.findall(r"`(.*?)`", " ".join(rows)))


def test_every_file_that_the_architecture_names_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", prose(DOCS / "architecture.md"))
    roots = ROOT, ROOT / "moacs_operator", ROOT / "adapters"
    assert len(paths) > 40
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []
