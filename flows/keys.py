"""Digests that name stored work after everything that it depends on."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[1]


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def code(*patterns: str) -> str:
    """A digest of these source files of ours."""
    files = sorted(path for pattern in patterns for path in _ROOT.glob(pattern))
    return digest(*(path.read_text(encoding="utf-8") for path in files))


@cache
def simulation_code() -> str:
    """Changes with any code that decides a stored result."""
    return code(
        "mechanisms/**/*.py",
        "etl/synthetic.py",
        "etl/workers.py",
        "etl/tables.py",
        "etl/reading/*.py",
        "flows/crowds.py",
        "flows/partitions.py",
    )


@cache
def release() -> str:
    """The version with a digest of the code, so that two checkouts with one version number are told apart."""
    return f"{version('caci')}+{code('etl/**/*.py', 'mechanisms/**/*.py', 'flows/**/*.py')[:8]}"
