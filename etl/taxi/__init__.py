"""GPS fixes of a fleet to workers with a distance and a battery context."""

# The first fix of each generated file lies at this spot in the Atlantic, which shows even after renaming or packing.
GENERATED_MARK = "0.031415,0.027182"
MAX_SPEED_KMH = 200.0  # above any taxi, and far below what a wild fix implies
DROP_REASONS = {
    "out_of_area": "The position lies outside the area.",
    "duplicate": "The same record appears more than once.",
    "jump": "The fix is more than 200 km/h away from the track around it.",
}
