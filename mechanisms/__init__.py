"""Auctions and bandits under a budget. Arrays in, arrays out.

The names listed here are the public ones; the modules behind them may change.
"""

from mechanisms.base import Mechanism, Task
from mechanisms.errors import MechanismError, RoundRefusedError
from mechanisms.live import Offer
from mechanisms.recruiter import Recruiter
from mechanisms.workers import Workers

__all__ = ["Mechanism", "MechanismError", "Offer", "Recruiter", "RoundRefusedError", "Task", "Workers"]
