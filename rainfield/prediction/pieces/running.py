"""`predicted`, by its former name."""

from typing import Any

from rainfield.prediction import running


def predicted(fit: Any, request: Any, work: Any, seed: int, output: Any) -> Any:
    """With its former arguments."""
    return running.predicted(fit, request, output, seed=seed, work=work)
