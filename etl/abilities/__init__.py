"""Abilities that are known only through outcomes: an estimate from contexts and records, and draws from it."""
