"""GPS fixes of a fleet to workers with a distance and a battery context."""

# The first fix of each generated file lies at this spot in the Atlantic, which shows even after renaming or packing.
GENERATED_MARK = "0.031415,0.027182"
DROP_REASONS = {
    "out_of_area": "The position lies outside the area.",
    "duplicate": "The same record appears more than once.",
    "jump": "Reaching and leaving the fix both need more than 200 km/h.",
}
