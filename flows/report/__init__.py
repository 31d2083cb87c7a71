"""The report and the audit's page, built from stored tables alone."""
