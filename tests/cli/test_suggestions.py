"""Commands default to different models, so every command that we suggest names its own."""

import ast
import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# These build a model whatever they are given; merge and nowcast do so when given a storm.
BUILDING = re.compile(r"rainfield (fit|validate|sweep|simulate|(merge|nowcast) \S*(storm|STORM))")
FUNCTIONS = {"simulate": 1, "validate": 2, "sweep": 2}
"""How many positional arguments reach the model's name."""


def commands_in(text, names_allowed):
    """Those in code blocks and code spans. In a manual, `rainfield fit` alone is a name."""
    fenced = re.compile(r"^```.*?^```", re.M | re.S)
    lines = "\n".join(fenced.findall(text)).replace("\\\n", "").splitlines()
    spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", fenced.sub("", text))]
    return [
        command
        for command in [*lines, *(s for s in spans if not names_allowed or s.count(" ") > 1)]
        if BUILDING.search(command) and "--model" not in command
    ]


def calls_in(code):
    return [
        ast.unparse(node)
        for node in ast.walk(ast.parse(code))
        if isinstance(node, ast.Call)
        and (name := re.fullmatch(r"(?:rf|rainfield)\.(\w+)", ast.unparse(node.func)))
        and len(node.args) < FUNCTIONS.get(name[1], 0)
        and "model" not in [keyword.arg for keyword in node.keywords]
    ]


def in_markdown(text):
    code = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    return commands_in(text, True) + [call for block in code for call in calls_in(block)]


def in_source(code):
    """Messages, help and docstrings."""
    nodes = list(ast.walk(ast.parse(code)))
    texts = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    texts += [ast.unparse(node) for node in nodes if isinstance(node, ast.JoinedStr)]
    return sorted({found for text in texts for found in commands_in(text, False)})


def in_notebook(text):
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
    return [f for kind, s in cells for f in (calls_in(s) if kind == "code" else in_markdown(s))]


@pytest.mark.parametrize(
    ("pattern", "search"),
    [
        ("rainfield/**/*.py", in_source),
        ("rainfield/**/*.j2", lambda text: commands_in(re.sub("</?code>", "`", text), False)),
        ("README.md", in_markdown),
        ("docs/**/*.md", in_markdown),
        ("notebooks/*.md", in_markdown),
        ("notebooks/*.ipynb", in_notebook),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_suggested_command_names_its_model(pattern, search):
    paths = sorted(ROOT.glob(pattern))
    found = [
        f"{path.relative_to(ROOT)}: {offender}"
        for path in paths
        for offender in search(path.read_text(encoding="utf-8"))
    ]
    assert paths and not found, "\n".join(found)


@pytest.mark.parametrize(
    ("search", "text", "offends"),
    [
        (in_source, 'x = ("Use `rainfield "\n"validate`.")', True),
        (in_source, 'x = f"Use `rainfield fit {path}`."', True),
        (in_source, 'x = f"Use `rainfield fit {path} --model {name}`."', False),
        (in_markdown, "Run `rainfield merge\nstorm.nc -o rain.nc`.", True),
        (in_markdown, "`rainfield fit` saves. Run `rainfield merge fit.nc`.", False),
        (in_markdown, "```sh\nrainfield sweep s.nc \\\n  --vary a=1\n```", True),
        (in_markdown, "```sh\nrainfield sweep s.nc \\\n  --model spectral\n```", False),
        (in_markdown, "```python\nrf.validate(storm, folds=2)\n```", True),
        (in_markdown, "```python\nrf.simulate('spectral')\n```", False),
    ],
)
def test_offenders_are_found(search, text, offends):
    assert bool(search(text)) == offends
