"""The samplers that serve one model each."""
