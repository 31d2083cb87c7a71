"""Excerpts of real dumps. Their terms forbid passing them on, so they live outside the repository."""

import os
from pathlib import Path

import pytest

ROOT = Path(os.environ.get("CACI_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def real(name):
    """The path of an excerpt, such as "taxi/rome". Skips the test where it is absent."""
    if not (ROOT / name).exists():
        pytest.skip(f"the real excerpt {name} may not be redistributed; set CACI_TEST_DATA to a folder that has it")
    return str(ROOT / name)
