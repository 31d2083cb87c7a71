import itertools

import pytest

from tests.benchmarks.ingest import cluster
from tests.etl.dumps import prepared


@pytest.fixture
def run(tmp_path_factory):
    """Prepare a dump, after the quick look, with an empty cache."""
    root, numbers = tmp_path_factory.mktemp("caches"), itertools.count()
    return lambda kind, *paths, **options: prepared(kind, paths, root / str(next(numbers)), **options)


@pytest.fixture(scope="session")
def two_processes():
    with cluster(2) as processes:
        yield processes
