"""Which caci this is."""

from functools import cache
from importlib.metadata import version

import etl
import flows
import mechanisms
from etl.files import digest


@cache
def release() -> str:
    """The version with a digest of the code, so that two checkouts with one version number are told apart."""
    return f"{version('caci')}+{digest.of_values(*map(digest.of_source, (etl, flows, mechanisms)))[:12]}"
