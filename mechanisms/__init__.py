"""Auctions and bandits under a budget. Arrays in, arrays out.

The names listed here are the public ones; the modules behind them may change. "The paper", whose algorithms and
equations the docstrings cite by number, is Li, Chai, Yang, Hu and Duan, "Incentivizing Massive Unknown Workers for
Budget-Limited Crowdsensing: From Off-Line and On-Line Perspectives". `mechanisms.paper` has a file for each algorithm.
"""

from mechanisms.errors import MechanismError, RoundRefusedError
from mechanisms.interface import Mechanism, Task
from mechanisms.live.recruiter import Recruiter
from mechanisms.live.run import Offer
from mechanisms.workers import Workers

__all__ = ["Mechanism", "MechanismError", "Offer", "Recruiter", "RoundRefusedError", "Task", "Workers"]
