"""From a model to a fit: running chains, keeping summaries, checkpoints and diagnostics."""
