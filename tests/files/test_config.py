import re
from contextlib import suppress
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.errors import InputError
from moacs_operator.config import catalog
from moacs_operator.config.file import load_config
from moacs_operator.config.times import next_cycle, within
from tests.support.clouds import DEFAULTS, ROOT


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "moacs.conf").write_text(text, errors="replace")
        return load_config(tmp_path / "moacs.conf")

    return read


def test_the_generated_files_are_current():
    cure = "run `make generated`"
    assert (ROOT / "etc" / "moacs.conf").read_text() == catalog.sample_file(), cure
    assert (
        ROOT / "docs" / "reference" / "configuration.md"
    ).read_text() == catalog.reference_page(), cure


def test_the_sample_with_every_line_switched_on_gives_the_defaults(load):
    assert load(re.sub(r"(?m)^#(?=\w)", "", catalog.sample_file())) == DEFAULTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[run]\ndry_rum = no", "line 2: unknown option dry_rum. Did you mean dry_run?"),
        ("[run]\nspare_hosts = 1", "line 2: spare_hosts belongs under [reserve]"),
        ("[budgit]", "line 1: unknown section [budgit]. Did you mean 'budget'?"),
        ("[run]\ndry_run = maybe", "line 2: dry_run must be true or false"),
        ("[budget]\nmax_hosts = -1", "a whole number from 0"),
        ("[budget]\nmax_hosts = 1\nmax_hosts = 2", "line 3: max_hosts is set twice"),
        ("[scope]\nexclude_hosts = a,\n  b", "line 3: expected `[section]` or `option = value`"),
        ("[scope]\nexclude_hosts = a b", "`exclude_hosts` needs commas"),
        ("[state]\nlock_url = mysql://db/moacs", "cannot detect a lost lock"),
        ("[state]\nlock_url = postgresql://db/moacs", "cannot detect a lost lock"),
        ("[state]\njournal_url = postgresql+psycopg://db/moacs", "must be a MariaDB"),
        ("[run]\ntime_zone = Mars", "[run]: `time_zone` needs a name like"),
        ("[run]\nwindows = at night", "`windows` needs entries like"),
        ("[run]\ncron = 0 0 30 2 *", "a date that does not exist"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_a_cure(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


OPTIONS = [(name, o) for name, section in catalog.sections().items() for o in section.options]
ODD = [
    "",
    "nan",
    "inf",
    "-0",
    "1e999",
    "1.5",
    "9" * 5000,
    "'",
    "../..",
    "* * * * *",
    "1:2",
    "%",
    "٣",
]


@settings(max_examples=800)
@given(st.sampled_from(OPTIONS), st.sampled_from(ODD) | st.text(max_size=12))
def test_any_value_is_read_or_refused_in_one_short_line(tmp_path_factory, option, value):
    path = tmp_path_factory.getbasetemp() / "fuzz.conf"
    path.write_text(f"[{option[0]}]\n{option[1]} = {value}")
    with suppress(InputError):
        load_config(path)
        return
    with pytest.raises(InputError, match=r"\A.*fuzz\.conf.{,400}\Z"):
        load_config(path)


def moment(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("utc", "inside"),
    [
        ("2027-01-15 19:59", False),
        ("2027-01-15 20:00", True),
        ("2027-01-16 03:59", True),  # Saturday morning, in Friday's window
        ("2027-01-16 20:00", False),
        ("2027-07-16 19:00", True),  # summer time
    ],
)
def test_a_window_crosses_midnight_in_its_own_time_zone(utc, inside):
    assert within(["Mon-Fri 22:00-06:00"], "Europe/Helsinki", moment(utc)) == inside


@pytest.mark.parametrize("day", ["0", "7", "sun", "6-0/2,0"])
def test_cron_counts_days_as_cron_does(day):
    assert next_cycle(f"30 2 * * {day}", "UTC", moment("2027-01-16 12:00")) == moment(
        "2027-01-17 02:30"
    )
