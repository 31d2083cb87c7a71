"""What all kinds of dump share: a preview, parallel parsing, grouping by id, and the account of dropped rows."""
