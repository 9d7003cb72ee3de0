"""Who may send, commit and change state. The source is read, so that a new way round the gate fails here."""

import ast
from pathlib import Path

import pytest

import proxy.session

OPEN = ("_replace", "__init__")
ROOT = Path(proxy.session.__file__).parent
NODES = [
    (path.relative_to(ROOT).as_posix(), node)
    for path in ROOT.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.Attribute)
]


def users_of(owner, attribute):
    """The files that name the attribute on something whose name ends with `owner`."""
    return {file for file, node in NODES if node.attr == attribute and ast.unparse(node.value).endswith(owner)}


@pytest.mark.parametrize(
    ("owner", "attribute", "files"),
    [
        ("transport", "write", {"relay/link.py"}),
        ("upstream", "transport", {"session.py"}),
        ("", "forward", {"gate.py", "relay/link.py"}),
        ("", "stream", {"relay/requests.py"}),
        ("link", "commit", {"gate.py"}),
        ("journal", "commit", {"gate.py"}),
        ("Event", "HIDE", {"gate.py"}),
        ("transaction", "refreshed", {"identity.py"}),
    ],
)
def test_each_way_upstream_has_one_user(owner, attribute, files):
    assert users_of(owner, attribute) == files


def test_only_the_link_writes_a_commit():
    assert [path.name for path in ROOT.rglob("*.py") if 'b"COMMIT' in path.read_text()] == ["link.py"]


def test_no_class_reaches_into_anothers_private_parts():
    private = [(file, node) for file, node in NODES if node.attr.startswith("_") and node.attr not in OPEN]
    assert [(file, ast.unparse(node)) for file, node in private if ast.unparse(node.value) != "self"] == []


@pytest.mark.parametrize("owner", ["transaction", "link", "replies", "requests", "identity", "statements", "gate"])
def test_state_is_written_only_by_its_owner(owner):
    stores = [(file, node) for file, node in NODES if isinstance(node.ctx, ast.Store)]
    assert [(file, node.attr) for file, node in stores if ast.unparse(node.value).endswith(owner)] == []
