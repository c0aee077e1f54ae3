"""The examples in the docstrings of the public names."""

import doctest
import inspect

import pytest

import stream_rp

# `find_candidates` needs strain and a bank. Its example is that of docs/python.md.
NAMES = sorted(set(stream_rp.__all__) - {"__version__", "find_candidates"})


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_an_example_that_runs(name):
    runner = doctest.DocTestRunner(verbose=False)
    for example in doctest.DocTestFinder().find(getattr(stream_rp, name), globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"InputError"}))
def test_a_public_name_explains_each_parameter(name):
    public = getattr(stream_rp, name)
    lines = inspect.getdoc(public).splitlines()
    explained = {line.partition(" : ")[0] for line in lines if " : " in line}
    assert set(inspect.signature(public).parameters) <= explained
