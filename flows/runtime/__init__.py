"""Where work runs and who is told of it: Dask, Prefect and schedules. Start at `launcher.launch`."""
