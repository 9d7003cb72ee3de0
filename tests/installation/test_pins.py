"""constraints.txt gives every machine the same packages."""

import re
import tomllib
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, requires
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CHECKOUT = Path(__file__).parents[2]
LINES = [line for line in (CHECKOUT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]


def test_a_pin_is_a_name_and_a_version():
    assert [line for line in LINES if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []


def test_all_that_make_installs_is_pinned():
    pins = {canonicalize_name(name): version for name, _, version in (line.partition("==") for line in LINES)}
    document = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    project = document["project"]
    groups = [document["build-system"]["requires"], project["dependencies"], *project["optional-dependencies"].values()]
    pending, seen = [Requirement(text) for group in groups for text in group], set()
    while pending:
        wanted = pending.pop()
        if wanted in seen:
            continue
        seen.add(wanted)
        pin = pins.get(canonicalize_name(wanted.name))
        assert pin, f"{wanted} is not pinned: run `make pins`"
        assert wanted.specifier.contains(pin), f"{wanted} is pinned at {pin}"
        # The benchmark's packages may not be installed.
        with suppress(PackageNotFoundError):
            for each in map(Requirement, requires(wanted.name) or ()):
                if each.marker is None or any(each.marker.evaluate({"extra": extra}) for extra in ("", *wanted.extras)):
                    pending.append(each)
