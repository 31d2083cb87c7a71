"""Keep a spreadsheet from running the user's text as a formula."""

import re

_RISKY = r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])"
_is_risky = re.compile(_RISKY).match
# Matches what `as_text` has protected, with the original as its group. `etl.tables` undoes it, so ids round-trip.
PROTECTED = rf"^'({_RISKY})"


def as_text(value: str) -> str:
    """The value as a CSV cell: behind an apostrophe if it starts like a formula."""
    return "'" + value if _is_risky(value) else value
