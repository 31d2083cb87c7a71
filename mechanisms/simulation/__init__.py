"""Run mechanisms in drawn worlds. Start at `runs.simulate`."""
