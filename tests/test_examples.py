"""Every public name has a docstring with an example, and the example holds."""

import doctest
import importlib

import pytest

PACKAGES = [importlib.import_module(name) for name in ("tomosr", "tomosr.models", "tomosr.data")]
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(PUBLIC[name], globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
