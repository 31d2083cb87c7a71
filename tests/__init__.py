"""A package of its own, because a benchmark's peer installs one named `tests` too."""
