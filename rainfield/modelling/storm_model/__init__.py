"""`StormModel`, and all that follows from its graph: likelihoods, predictions and refits."""
