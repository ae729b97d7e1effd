"""The parts that several step methods use."""
