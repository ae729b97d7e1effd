"""How a model predicts held-out readings from one fit, which spares `compare` its refits."""


class Holdout:
    """A model's shortcuts. Where it has none, `compare` fits again."""
