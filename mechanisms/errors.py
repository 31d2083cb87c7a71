class MechanismError(ValueError):
    """A mechanism was asked for something it cannot do, or broke its contract. The message says which."""


class RoundRefusedError(MechanismError):
    """A round cannot go ahead, and nothing was charged. `reason` is "budget", "too-few-bidders" or "deadline"."""

    def __init__(self, message: str, reason: str = "budget") -> None:
        super().__init__(message)
        self.reason = reason
