"""Changing the text of a declaration, for the edits that `tests.mutation` does not make."""

import inspect
import textwrap


def edit(monkeypatch, function, old, new):
    """Until the test ends, `function` runs as if its source said `new` in place of `old`."""
    function = inspect.unwrap(function)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    module = compile(source.replace(old, new), function.__code__.co_filename, "exec")
    code = next(c for c in module.co_consts if getattr(c, "co_name", "") == function.__name__)
    monkeypatch.setattr(function, "__code__", code)
