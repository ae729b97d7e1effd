"""What models are made with: declarations, priors, workflows and the registry."""
