"""From the paths a user names to decoded lines, whatever the archive, encoding or separator."""
