import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.support.processes import CHECKOUT

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
REQUIRED = map(Requirement, [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["s3"]])
RANGES = {canonicalize_name(one.name): one.specifier for one in REQUIRED}
PINS = [line.split("==") for line in (CHECKOUT / "constraints.txt").read_text().splitlines() if "==" in line]
TESTED = {canonicalize_name(name): Version(version) for name, version in PINS}


def test_the_tested_versions_are_within_the_ranges():
    assert [name for name, allowed in RANGES.items() if TESTED[name] not in allowed] == []


def test_a_library_whose_internals_we_use_stops_before_its_next_release():
    for name in ("django", "django-q2", "gunicorn", "pydicom"):
        assert f"{TESTED[name].major}.{TESTED[name].minor + 1}" not in RANGES[name], name
    assert f"{TESTED['pillow'].major + 1}" not in RANGES["pillow"]
