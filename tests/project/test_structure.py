"""The rules of docs/architecture.md that import-linter cannot hold."""

import ast
from pathlib import Path

import pytest

import torch_subeig

ROOT = Path(torch_subeig.__file__).parent
FILES = [
    file
    for folder in ("_batches", "_core", "_formulations", "_methods", "_policy", "_solver", "_steps")
    for file in sorted((ROOT / folder).rglob("*.py"))
]
PLAIN_NUMBERS = {0, 0.5, 1, 2, 3, 4}  # those of formulas
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.relative_to(ROOT)))


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def numbers(tree):
    found = [node for node in nodes(tree, ast.Constant) if type(node.value) in (int, float)]
    return [node for node in found if node.value not in PLAIN_NUMBERS]


@each_file
def test_every_constant_has_a_name_and_an_origin(file):
    tree, lines = ast.parse(file.read_text()), file.read_text().splitlines()
    assert not [node.lineno for f in nodes(tree, ast.FunctionDef) for node in numbers(f)]
    for assignment in filter(numbers, nodes(tree, ast.Assign)):
        first = assignment.lineno - 1
        while lines[first - 1].lstrip().startswith("#"):
            first -= 1
        text = " ".join(lines[first : assignment.end_lineno])
        assert "Derived: " in text or "Tuned (" in text or "_SEED = " in text, text


@each_file
def test_every_class_says_what_it_is(file):
    classes = nodes(ast.parse(file.read_text()), ast.ClassDef)
    assert not [node.name for node in classes if not ast.get_docstring(node)]


@each_file
def test_no_object_writes_the_fields_of_another(file):
    attributes = nodes(ast.parse(file.read_text()), ast.Attribute)
    written = [node for node in attributes if isinstance(node.ctx, ast.Store)]
    owners = ("self", "ctx") if "_steps" in file.parts else ("self",)  # autograd's own context
    assert not [node.lineno for node in written if ast.unparse(node.value) not in owners]
