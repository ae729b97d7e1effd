"""A model's function from the user's own file, named as FILE.py:FUNCTION."""

import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from rainfield.errors import RainfieldError, unknown

_MODULE = "rainfield_model_file"


def names_a_file(text: str) -> bool:
    """Whether a model's name is meant as FILE.py:FUNCTION."""
    return text.endswith(".py") or ".py:" in text


def function_in(text: str) -> Callable[..., Any]:
    """Run the file, and give its function. Errors in either come with their line of the file."""
    file, _, name = (f"{text}:" if text.endswith(".py") else text).rpartition(":")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise RainfieldError(f"There is no file {file}. Check the name and the folder.")
    module = _run(path, file)
    function = getattr(module, name, None)
    if not callable(function):
        own = [k for k, v in vars(module).items() if inspect.isfunction(v) and _is_its_own(v)]
        if not name or not own:
            raise RainfieldError(
                f"Name a function that takes a storm and returns its StormModel, as in "
                f"{file}:{own[-1] if own else 'my_model'}."
            )
        raise unknown(f"function of {file}", name, own)

    @functools.wraps(function)
    def build(*arguments: Any, **settings: Any) -> Any:
        with _reporting(path, file):
            return function(*arguments, **settings)

    return build


def _run(path: Path, file: str) -> ModuleType:
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:  # like a script, it may import its neighbours
        sys.path.append(str(path.parent))
    # Once it has run, it is no importable module, so workers are sent its functions by value.
    sys.modules[_MODULE] = module
    try:
        with _reporting(path, file):
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        del sys.modules[_MODULE]
    return module


def _is_its_own(function: Callable[..., Any]) -> bool:
    return function.__module__ == _MODULE


@contextmanager
def _reporting(path: Path, file: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        message = str(error)
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines.append(error.lineno)
            message = error.msg
        where = f"{file}, line {lines[-1]}" if lines else file
        kind = "" if isinstance(error, RainfieldError) else f"{type(error).__name__}: "
        # PyTensor appends pages about the graph to an error's first paragraph.
        raise RainfieldError(f"{where}: {kind}{message.split('Apply node')[0].strip()}") from error
