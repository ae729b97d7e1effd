"""`joint_draws`, by its former name."""

from rainfield.prediction.whole import joint_draws as PastDraws  # noqa: F401
