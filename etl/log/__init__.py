"""A log of past tasks, a row each, to workers whose abilities are estimated."""

GENERATED_MARK = "generated-by-caci"
RECORDS = "records.parquet"  # beside the worker table in the cache: a row for each person and context
DROP_REASONS = {"no_outcome": "The outcome is blank, as for a task that has not been graded."}
