"""From a log to a plan: `question.py` says what is asked, `arms.py` forecasts, and `job.py` runs the stages."""
