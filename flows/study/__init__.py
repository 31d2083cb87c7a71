"""From a study file to result tables.

file.py         `Study`: what the file says
resolve.py      `CheckedStudy`: that, with its plug-ins found, once a quick check has passed
datasets.py     `PreparedDataset`: a dataset that worlds can be drawn from
resolve.py      `ResolvedExperiment`: an experiment on such a dataset, with its real sizes and contexts
plan.py         `Plan`: all of those. It lists each `RunRequest`, and batches the missing ones
partitions.py   `Partition`: one batch, as a Dask process computes it and `store.py` keeps it
collect.py      the tables
"""
