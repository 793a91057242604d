"""The examples in the public docstrings and in docs/python-api.md run, and the page names the whole interface."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import restore_cli

PAGE = Path(__file__).parents[2] / "docs" / "python-api.md"
PUBLIC_NAMES = [name for name in restore_cli.__all__ if name != "__version__"]


@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_each_public_name_has_an_example_that_runs_by_itself(name):
    docstring = getattr(restore_cli, name).__doc__
    examples = doctest.DocTestParser().get_doctest(docstring, globs={}, name=name, filename=None, lineno=0)
    results = doctest.DocTestRunner(verbose=False).run(examples)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("name", ["restore", "auto", "estimate_psf"])
def test_each_argument_is_in_the_docstring_and_on_the_page(name):
    function = getattr(restore_cli, name)
    page = PAGE.read_text(encoding="utf-8")
    for argument in inspect.signature(function).parameters:
        assert re.search(rf"^ +{argument}[: ]", function.__doc__, re.MULTILINE), argument
        assert f"`{argument}`" in page


def test_the_page_names_every_public_name_and_every_attribute_of_the_result():
    page = PAGE.read_text(encoding="utf-8")
    attributes = [field.name for field in dataclasses.fields(restore_cli.Restoration)]
    assert [name for name in [*PUBLIC_NAMES, *attributes] if f"`{name}`" not in page] == []


def test_the_code_on_the_page_runs():
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    assert blocks
    namespace = {}  # each block continues from the one before
    for block in blocks:
        exec(block, namespace)
