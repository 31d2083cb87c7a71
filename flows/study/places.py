"""Say where in a study file something was written."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Places:
    """Finds the line on which a key of a TOML file was written."""

    path: str
    text: str

    def top(self, key: str | None) -> str:
        return self._place(r"\A", 0, key, "")

    def dataset(self, name: str, key: str | None) -> str:
        header = rf"""^[ \t]*\[\s*datasets\s*\.\s*["']?{re.escape(name)}["']?\s*\]"""
        return self._place(header, 0, key, f"datasets.{name}.")

    def experiment(self, position: int, key: str | None) -> str:
        return self._place(
            r"^[ \t]*\[\[\s*experiments\s*\]\]", position, key, "" if self.text else f"experiments[{position}]."
        )

    def _place(self, header: str, occurrence: int, key: str | None, prefix: str) -> str:
        starts = [match.end() for match in re.finditer(header, self.text, re.MULTILINE)]
        what = f" ({prefix}{key})" if key else ""
        if occurrence >= len(starts):  # an inline table
            return f"{self.path}{what}"
        at = starts[occurrence]
        section = re.split(r"(?m)^[ \t]*\[+\s*(?:datasets|experiments)", self.text[at:], maxsplit=1)[0]
        if key and (found := re.search(rf"""(?m)^[ \t]*\[*["']?{re.escape(key)}["']?\s*[=.\]]""", section)):
            at += found.start()
        return f"{self.path}, line {self.text.count(chr(10), 0, at) + 1}{what}"
