"""Run a mechanism on real bids, one round at a time, and save it between rounds. Start at `recruiter.Recruiter`."""
