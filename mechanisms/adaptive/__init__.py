"""`adaptive` and `adaptive-commit`: mechanisms that take their resolution from the data (docs/adaptive.md)."""
