"""Write docs/api.md from the public names' signatures and docstrings."""

import inspect
import re
import textwrap
from pathlib import Path
from types import ModuleType

import rainfield as rf

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = (rf, rf.models, rf.distributions, rf.samplers, rf.evaluation, rf.report)
OPENING = """# API reference

Every public name. `python scripts/write_api.py` makes this page from the docstrings, and
`rainfield COMMAND --help` describes the command line.
"""


def call(name: str, thing: object) -> str:
    """The signature without annotations. A distribution's is that of its `dist`."""
    if isinstance(thing, type) and issubclass(thing, BaseException):
        return name
    parameters = inspect.signature(getattr(thing, "dist", thing)).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{inspect.Signature(bare)}")
    return textwrap.fill(text, 96, subsequent_indent="    ")


def entry(name: str, thing: object) -> str:
    text = f"### `{name}`\n\n```text\n{call(name, thing)}\n```\n\n{inspect.getdoc(thing)}\n"
    members = vars(thing).items() if thing is rf.Storm else ()
    lines = [
        f"- `{key}`: {inspect.getdoc(getattr(thing, key)).splitlines()[0]}\n"
        for key, _ in members
        if not key.startswith("_")
    ]
    return text + "\n" * bool(lines) + "".join(lines)


def page() -> str:
    parts, seen = [OPENING], []
    for module in MODULES:
        parts.append(f"## `{module.__name__}`\n")
        for name in sorted(module.__all__, key=str.lower):
            thing = getattr(module, name)
            if not isinstance(thing, ModuleType) and thing not in seen:
                parts.append(entry(name, thing))
                seen.append(thing)
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
