"""Long jobs: a folder that they resume from, and the workers that run their tasks."""
