"""Tests that the import paths of earlier releases still work."""

import ast
import subprocess
import sys
from importlib import import_module

import pytest

from forum import moved
from tests.support.processes import CHECKOUT

PACKAGES = ("forum", "worklist", "dicomweb", "dimse_gateway", "vna")


def test_each_old_path_gives_the_module_at_the_present_one():
    for old, present in moved.MODULES.items():
        module = import_module(old)
        assert module is import_module(present)
        assert module.__name__ == module.__spec__.name == present


def test_no_file_stands_at_an_old_path():
    for old in moved.MODULES:
        path = CHECKOUT / old.replace(".", "/")
        assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists()


def test_each_name_that_left_a_module_is_still_found_there():
    for old, homes in moved.NAMES.items():
        for name, home in homes.items():
            assert getattr(import_module(old), name) is getattr(import_module(home), name)


def test_the_modules_of_a_moved_package_are_not_loaded_twice():
    from forum.care import journal, pages
    from forum.care.management.commands.verify import Command

    assert journal is import_module("forum.maintenance.journal")
    assert pages is import_module("forum.maintenance.views")
    assert Command.__module__ == "forum.maintenance.management.commands.verify"


def test_what_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError, match=r"forum\.care\.nothing"):
        import_module("forum.care.nothing")
    assert not hasattr(import_module("forum.viewer.record"), "nothing")


@pytest.mark.parametrize("old", ["forum.listening", "worklist.demo.drawing"])
def test_an_old_path_works_as_a_programs_first_import(old):
    printed = subprocess.check_output([sys.executable, "-c", f"import {old}; print({old}.__name__)"], text=True)
    assert printed.strip() == moved.present_path(old) != old


def test_our_own_code_uses_the_present_paths():
    outdated = []
    for file in (file for package in PACKAGES for file in (CHECKOUT / package).rglob("*.py")):
        # Released migrations are never edited.
        if "migrations" in file.parts:
            continue
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                paths = [f"{node.module}.{alias.name}" for alias in node.names]
                outdated += [(file.name, path) for path in paths if moved.present_path(path) != path]
    assert outdated == []
