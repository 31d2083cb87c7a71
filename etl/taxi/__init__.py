"""GPS fixes of a fleet to workers with a distance and a battery context."""
