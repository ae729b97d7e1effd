"""The storm, and what its readings alone say."""
