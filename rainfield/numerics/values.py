"""The type in which a model's variables are passed around."""

import numpy as np

"""Variables of a model by name, each on its own scale."""

type Values = dict[str, np.ndarray]
