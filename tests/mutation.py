"""Changing each term of a declaration in turn, as someone who edits its file would.

A *site* is an operand or an argument in the source whose value is a real number, array or tensor.
"""

import ast
import contextlib
import inspect
import textwrap
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

import rainfield as rf
from rainfield.samplers.shared.agreement import declared_terms, trial_points

RUN = {"draws": 6, "tune": 4, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
RUN |= {"prior_checks": False}
_DRAWN = ("posterior", "kept", "log_likelihood")


class Outcome(NamedTuple):
    kind: str
    """"refused", "followed", "ignored", or "harmless" if the model stayed the same or is none."""
    message: str = ""
    fit: object = None


class Mutations:
    """The sites of some `functions` that `build()` reaches. `run` is passed to `rf.fit`."""

    def __init__(self, build, functions, **run):
        self.build = build
        self.run = RUN | run
        self.codes = {f: _instrumented(f) for f in map(inspect.unwrap, functions)}
        self.reached = {}
        with self.changed(None):
            self.model = build()
        self.sites = list(self.reached)
        self._plain = None

    @contextlib.contextmanager
    def changed(self, site):
        """While it lasts, the value at this site is another."""

        def hook(here, value):
            if not _is_real(value):
                return value
            self.reached[here] = True
            # The factor keeps a probability one, and the term changes a zero.
            return 0.5 * value + 0.1 if here == site else value

        originals = {function: function.__code__ for function in self.codes}
        try:
            for function, code in self.codes.items():
                function.__globals__["_at_site"] = hook
                function.__code__ = code
            yield
        finally:
            for function, code in originals.items():
                function.__globals__.pop("_at_site", None)
                function.__code__ = code

    def site(self, text):
        """The first site whose name holds this text."""
        return next(site for site in self.sites if text in site)

    def outcome(self, site):
        """What the default fit does with the declaration changed at this site."""
        with self.changed(site):
            try:
                model = self.build()
            except Exception as error:
                return Outcome("harmless", str(error))
            try:
                fit = rf.fit(model, **self.run)
            except rf.RainfieldError as error:
                return Outcome("refused", str(error))
        if not _same_draws(fit, self.plain_fit()):
            return Outcome("followed", fit=fit)
        return Outcome("ignored" if self.changed_terms(site) else "harmless", fit=fit)

    def plain_fit(self):
        if self._plain is None:
            self._plain = rf.fit(self.build(), **self.run)
        return self._plain

    def changed_terms(self, site):
        """The variables whose log-density, or value, the change reaches."""
        with self.changed(site):
            try:
                model = self.build()
            except Exception:
                return []
        names = [v.name for v in (*model.basic_RVs, *model.potentials, *model.deterministics)]
        point = trial_points(self.model)[0]
        old, new = (declared_terms(one, names)(point) for one in (self.model, model))
        return [n for n in names if not np.allclose(old[n], new[n], 1e-12, 0, equal_nan=True)]


def _is_real(value):
    if isinstance(value, TensorVariable | np.ndarray | np.floating):
        return np.dtype(value.dtype).kind == "f"
    return type(value) in (float, int)


def _same_draws(first, second):
    return all(first[g].equals(second[g]) for g in _DRAWN if g in first.children)


def _instrumented(function):
    """The function's code, with each operand and argument passed through `_at_site`."""
    lines, first = inspect.getsourcelines(function)
    definition = ast.parse(textwrap.dedent("".join(lines))).body[0]
    definition.decorator_list = []

    def hooked(node):
        if isinstance(node, ast.Starred):
            return node
        site = f"{function.__name__}:{first + node.lineno - 1}:{node.col_offset} {texts[node]}"
        call = ast.Call(ast.Name("_at_site", ast.Load()), [ast.Constant(site), node], [])
        return ast.copy_location(call, node)

    nodes = [node for statement in definition.body for node in ast.walk(statement)]
    texts = {node: ast.unparse(node) for node in nodes if isinstance(node, ast.expr)}
    for node in nodes:
        if isinstance(node, ast.BinOp):
            node.left, node.right = hooked(node.left), hooked(node.right)
        elif isinstance(node, ast.Call):
            node.args = [hooked(argument) for argument in node.args]
        elif isinstance(node, ast.keyword | ast.AugAssign):
            node.value = hooked(node.value)
    module = ast.fix_missing_locations(ast.Module([definition], []))
    codes = compile(module, function.__code__.co_filename, "exec").co_consts
    return next(c for c in codes if inspect.iscode(c) and c.co_name == function.__name__)
