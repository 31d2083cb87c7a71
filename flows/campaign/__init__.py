"""A real campaign: bid and reward files in, offers out, and a ledger that never loses or repeats a payment."""
