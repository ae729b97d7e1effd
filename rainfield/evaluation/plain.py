"""Former names of `json_types` and `printing`."""

from rainfield.evaluation.json_types import as_json_types as plain
from rainfield.evaluation.printing import sentences, tabulated

__all__ = ["plain", "sentences", "tabulated"]
