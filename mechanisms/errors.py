class MechanismError(ValueError):
    """A mechanism was asked for something it cannot do, or broke its contract. The message says which."""
