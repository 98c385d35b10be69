"""The rules of docs/architecture.md that import-linter cannot check."""

import ast
from collections import Counter
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [
    p for top in ("solver", "adapters", "moacs_operator") for p in (ROOT / top).rglob("*.py")
]

COLLABORATORS = {"actor", "context", "site", "journal", "database", "backlog", "events", "requests"}
COLLABORATORS |= {"approvals", "energy", "writer", "reader", "tracker", "records", "reserve_check"}
COLLABORATORS |= {"waiter", "clock", "control", "offs", "maintenance", "failures", "lock"}
COLLABORATORS |= {"foresight", "plans"}
# These exist to hand out their parts. Every other collaborator keeps its parts to itself.
HOLDERS = {"self", "actor", "context", "site", "journal", "jobs"}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text())))


def nodes(kind):
    for path in SOURCES:
        for node in nodes_of(path):
            if isinstance(node, kind):
                yield f"{path.relative_to(ROOT)}:{node.lineno}", node


def names_in(chain):
    """`self._context.journal` gives self, context and journal."""
    if isinstance(chain, ast.Attribute):
        return [*names_in(chain.value), chain.attr.lstrip("_")]
    return [chain.id if isinstance(chain, ast.Name) else ""]


def test_no_folder_but_that_of_the_rules_has_more_than_18_files():
    counts = Counter(path.parent for path in SOURCES)
    assert [folder.name for folder, count in counts.items() if count > 18] == ["rules"]


def test_no_two_folders_import_each_other():
    """import-linter compares siblings. This also compares a folder with its subfolders."""
    imports = {
        (Path(place).parent, Path(*node.module.split("."))) for place, node in nodes(ast.ImportFrom)
    }
    edges = {(one, other if (ROOT / other).is_dir() else other.parent) for one, other in imports}
    top = Path("moacs_operator")  # it has plan.py below all folders, and wiring.py above most
    assert {edge for edge in edges if edge[::-1] in edges - {edge} and top not in edge} == set()


def test_no_code_reaches_through_one_collaborator_to_get_another():
    found = []
    for place, node in nodes(ast.Attribute):
        *path, last = (name for name in names_in(node) if name != "self")
        is_part = last in COLLABORATORS and any(name in COLLABORATORS for name in path)
        if is_part and (len(path) > 1 or path[0] not in HOLDERS):
            found.append(f"{place}: {ast.unparse(node)}")
    assert found == []


def test_no_code_searches_a_text_that_is_meant_for_people():
    """It may still match another program's text, which only `adapters` sees."""
    texts = {"text", "fact", "why", "summary", "detail", "remedy", "headline", "failure"}

    def is_words(node):
        return isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value

    found = [
        place
        for place, node in nodes(ast.Compare)
        if any(map(is_words, sides := (node.left, *node.comparators)))
        and any(isinstance(side, ast.Attribute) and side.attr in texts for side in sides)
    ]
    found += [
        place
        for place, node in nodes(ast.Attribute)
        if node.attr in ("startswith", "endswith", "find", "like")
        and isinstance(node.value, ast.Attribute)
        and node.value.attr in texts
    ]
    assert [place for place in found if not place.startswith("adapters")] == []
