"""What the library asks of a model, one small protocol for each job. `Workflow` is all of them.

Each has defaults that follow from the model's graph, or else refuse by name.
"""
