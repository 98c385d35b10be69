"""The commands, settings, code and links that the docs show."""

import re
import shlex

import pytest

from adapters.fake.sample import sample_cloud
from moacs_operator.config.file import load_config
from moacs_operator.execution import states
from tests.support.clouds import DEFAULTS, ROOT
from tests.support.processes import inline

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    return [
        line
        for text in blocks(page, "sh")
        for line in text.splitlines()
        if line.startswith("moacs ")
    ]


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_each_moacs_command_of_a_page_succeeds_in_its_order(serve, tmp_path, monkeypatch, page):
    serve(sample_cloud(6, 12))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("adapters.usage.diagnostics._FIRST_GAP_SECONDS", 0)
    for line in commands(page):
        command, _, file = line.partition(" #")[0].partition(" > ")
        said = inline(*shlex.split(command)[1:]).stdout
        if file:
            (tmp_path / file.strip()).write_text(said)


def test_the_solver_example_prints_what_it_says(capsys):
    (code,) = blocks(ROOT / "docs" / "algorithm.md", "python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"# prints: (.*)", code)


def test_the_settings_that_the_docs_show_are_valid(tmp_path):
    settings = [text for page in PAGES for text in blocks(page, "ini")]
    for text in settings:
        (tmp_path / "moacs.conf").write_text(text)
        assert load_config(tmp_path / "moacs.conf") != DEFAULTS


def test_every_link_leads_to_a_file_and_every_alert_has_its_advice():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    for alert in re.findall(r"alert: (\w+)", (ROOT / "etc" / "alerts.yaml").read_text()):
        assert f"`{alert}`" in (ROOT / "docs" / "operating.md").read_text()


def diagram(table):
    arrows = (
        f"    {old.name} --> {new.name}: {when.replace(';', ',')}"
        for old, changes in table.items()
        for new, when in changes.items()
    )
    return "\n".join(["stateDiagram-v2", *arrows]) + "\n"


def test_the_diagram_of_a_hosts_states_is_the_table():
    assert blocks(ROOT / "docs" / "architecture.md", "mermaid") == [diagram(states.HOST)]
