"""Raw dumps to worker tables. Start at `etl.prepare`; `etl.kinds` lists the dumps, and `etl.workers` reads a table."""
