"""Raw dumps to worker tables. Start at `etl.prepare`; `etl.workers` reads a worker table back."""
