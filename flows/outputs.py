"""The names that each command writes into its output folder."""

MANIFEST = "manifest.json"
LEDGER = "ledger.parquet"
TABLES = ("results.parquet", "results.csv", "summary.csv", "cells.parquet", "positions.parquet", "incentives.json")
REPORT = ("report.html", "summary.tex")
RUN = (*TABLES, *REPORT, MANIFEST)
AUDIT = ("audit.csv", "audit.html", "audit.json")
LATEST = "latest"
