"""Every public name is described for the Python reference, and its examples run."""

import doctest
import inspect
import re
import shutil
from functools import cached_property

import numpy as np
import pytest

import ran_hep
from tests.helpers import REPO
from tests.store.freeze import example

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ran_hep, ran_hep.coffea)
    for name in module.__all__
}


def own_members(kind):
    """The public methods and properties that a class has from this package."""
    return {
        name: member
        for base in kind.__mro__
        if base.__module__.startswith("ran_hep")
        for name, member in vars(base).items()
        if not name.startswith("_")
        and (inspect.isroutine(member) or isinstance(member, property | cached_property))
    }


def undescribed(function, text):
    """The arguments that have no entry in a Google-style docstring."""
    names = set(inspect.signature(function).parameters) - {"self", "cls"}
    return sorted(name for name in names if not re.search(rf"^ +\**{name}( \(.*\))?: +\S", text, re.M))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_and_has_an_example(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert doctest.DocTestParser().get_examples(text)
    if inspect.isclass(thing):
        for key, member in own_members(thing).items():
            assert member.__doc__, key
            if inspect.isfunction(member):
                assert undescribed(member, inspect.cleandoc(member.__doc__)) == [], key
        if not getattr(thing.__init__, "__module__", "").startswith("ran_hep"):
            return  # the arguments are those of an exception, or of coffea's class
    elif inspect.signature(thing).return_annotation not in (None, "None"):
        assert "Returns:" in text
    assert undescribed(thing, text) == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_name(name, tmp_path, monkeypatch):
    shutil.copytree(example(2), tmp_path, dirs_exist_ok=True)  # card.json, its files, and its result
    (tmp_path / "result").rename(tmp_path / "out")
    (tmp_path / "data_cards").symlink_to(REPO / "data_cards")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"ran_hep": ran_hep, "np": np}):
        runner.run(examples)
    assert runner.tries
    assert not runner.failures
