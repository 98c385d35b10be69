"""The fast ways to read and write JSON agree with the standard library."""

import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec import Struct

from adapters.errors import InputError
from adapters.files import DEEPEST_NESTING, read_json, to_json

TEXTS = st.text('a:"\\[]{},u03\n\x1b\x7f\x9b\u202eé😀', max_size=8)
VALUES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
)


class Anything(Struct):
    value: object


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("json") / "file.json"

    def read(value):
        path.write_text(f'{{"value": {value}}}', encoding="utf-8")
        return read_json(path, Anything, 1)[0].value

    return read


@given(VALUES, st.booleans())
def test_any_value_is_read_whole(read, value, is_ascii):
    assert read(json.dumps(value, ensure_ascii=is_ascii)) == value


@given(VALUES)
def test_any_value_is_written_whole_and_with_no_control_character(value):
    text = to_json(value)
    assert json.loads(text) == value
    assert all(" " <= letter <= "~" for letter in text.replace("\n", ""))


@given(TEXTS, VALUES.map(json.dumps), VALUES.map(json.dumps))
@example("a", "1", '"\\u003a"')
def test_a_field_that_appears_twice_is_refused(read, name, first, second):
    with pytest.raises(InputError, match="twice"):
        read(f"[{{{json.dumps(name)}: {first}, {json.dumps(name)}: {second}}}]")


@given(TEXTS)
def test_brackets_in_a_text_do_not_count_as_nesting(read, text):
    def nested(depth):
        return f"[{json.dumps(text)}," * depth + json.dumps(text * 40) + "]" * depth

    assert read(nested(DEEPEST_NESTING - 1))[0] == text
    with pytest.raises(InputError, match="nested"):
        read(nested(DEEPEST_NESTING))
