"""Everything that touches a disk or an object store: atomic writes, folder locks, digests, the cache, safe CSV."""
