"""The type in which a model's variables are passed around."""

from typing import Any

"""Variables of a model by name, each on its own scale."""

type Values = dict[str, Any]
