"""The job of `caci prepare` on a generated dump, written for DuckDB and for Polars.

Each cleans, counts what it drops and writes a worker table. They are told the layout, and they neither hash the input,
list the dropped rows nor keep anything for a second run. They leave out the taxi's battery and ability, which are
random draws and arithmetic on one window's vehicles.
"""

import math

import duckdb
import polars as pl

BOX = (113.7, 22.4, 114.7, 22.9)
DEGREES_PER_SECOND = 200 / 3.6 / (6_371_008.8 * math.pi / 180)
USERS, REVIEWS, FIXES = "yelp_academic_dataset_user.json", "yelp_academic_dataset_review.json", "TaxiData.txt"


def _duckdb(threads, scratch):
    settings = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    settings |= {"threads": threads, "preserve_insertion_order": False, "temp_directory": scratch}
    connection = duckdb.connect(config=settings)
    connection.execute("SET enable_progress_bar = false")
    return connection


def duckdb_yelp(dump, out, threads):
    with _duckdb(threads, f"{out}.spill") as db:
        db.execute(f"""
            COPY (
                WITH reviews AS (
                    SELECT DISTINCT ON (review_id) user_id,
                        greatest(useful, 0) + greatest(funny, 0) + greatest(cool, 0) >= 3 AS good
                    FROM read_ndjson('{dump}/{REVIEWS}', columns = {{
                        review_id: 'VARCHAR', user_id: 'VARCHAR', useful: 'INT', funny: 'INT', cool: 'INT'}})
                ), written AS (
                    SELECT user_id, count(*) AS reviews, count(*) FILTER (good) AS good_reviews FROM reviews GROUP BY 1
                ), users AS (
                    SELECT user_id, fans,
                        CASE WHEN friends = 'None' THEN 0 ELSE len(string_split(friends, ',')) END AS friends,
                        CASE WHEN elite = '' THEN 0 ELSE len(string_split(replace(elite, '20,20,', '2020,'), ',')) END
                            AS elite_years
                    FROM read_ndjson('{dump}/{USERS}', columns = {{
                        user_id: 'VARCHAR', fans: 'INT', friends: 'VARCHAR', elite: 'VARCHAR'}})
                )
                SELECT user_id AS worker_id, fans, friends, elite_years, reviews, good_reviews,
                    good_reviews / reviews AS ability,
                    ln(1 + fans) / ln(1 + max(fans) OVER ()) AS context_fans,
                    ln(1 + friends) / ln(1 + max(friends) OVER ()) AS context_friends,
                    ln(1 + elite_years) / ln(1 + max(elite_years) OVER ()) AS context_elite
                FROM users JOIN written USING (user_id)
            ) TO '{out}'""")
    return {}


def polars_yelp(dump, out, threads):
    votes = dict.fromkeys(("useful", "funny", "cool"), pl.Int32)
    reviews = pl.scan_ndjson(f"{dump}/{REVIEWS}", schema={"review_id": pl.String, "user_id": pl.String} | votes)
    written = (
        reviews.select("review_id", "user_id", good=pl.sum_horizontal(pl.col(*votes).clip(0)) >= 3)
        .unique("review_id")
        .group_by("user_id")
        .agg(reviews=pl.len(), good_reviews=pl.col("good").sum())
    )
    schema = {"user_id": pl.String, "fans": pl.Int32, "friends": pl.String, "elite": pl.String}
    friends, elite = pl.col("friends"), pl.col("elite").str.replace("20,20,", "2020,", literal=True)
    users = pl.scan_ndjson(f"{dump}/{USERS}", schema=schema).select(
        "user_id",
        "fans",
        friends=pl.when(friends == "None").then(0).otherwise(friends.str.count_matches(",", literal=True) + 1),
        elite_years=pl.when(elite == "").then(0).otherwise(elite.str.count_matches(",", literal=True) + 1),
    )
    sources = {"context_fans": "fans", "context_friends": "friends", "context_elite": "elite_years"}
    contexts = {name: pl.col(source).log1p() / pl.col(source).max().log1p() for name, source in sources.items()}
    workers = users.join(written, on="user_id").rename({"user_id": "worker_id"})
    workers.with_columns(ability=pl.col("good_reviews") / pl.col("reviews"), **contexts).sink_parquet(out)
    return {}


def duckdb_taxi(dump, out, threads):
    def fast(a, b):
        east, north = f"(x{b} - x{a}) * cos(radians((y{a} + y{b}) / 2))", f"(y{b} - y{a})"
        reach = f"((t{b} - t{a}) * {DEGREES_PER_SECOND:.17e})"  # the exponent makes it a double, not a slow decimal
        return f"{east} * {east} + {north} * {north} > {reach} * {reach}"

    west, south, east, north = BOX
    with _duckdb(threads, f"{out}.spill") as db:
        db.execute(f"""
            CREATE TABLE kept AS
            WITH fixes AS (
                SELECT id, epoch(clock)::INT AS t, lon, lat
                FROM read_csv('{dump}/{FIXES}', header = false, auto_detect = false, ignore_errors = true, columns = {{
                    id: 'INT', clock: 'TIME', lon: 'DOUBLE', lat: 'DOUBLE', occupied: 'INT', speed: 'INT'}})
                WHERE lon BETWEEN {west} AND {east} AND lat BETWEEN {south} AND {north}
            ), packed AS (
                SELECT id, t, min(((lon * 1e6)::BIGINT << 32) + (lat * 1e6)::BIGINT) AS position FROM fixes GROUP BY ALL
            ), distinct_fixes AS (
                SELECT id, t AS t1, (position >> 32) / 1e6 AS x1, (position & 4294967295) / 1e6 AS y1 FROM packed
            ), neighbours AS (
                SELECT *, lag(t1) OVER w AS t0, lag(x1) OVER w AS x0, lag(y1) OVER w AS y0,
                    lead(t1) OVER w AS t2, lead(x1) OVER w AS x2, lead(y1) OVER w AS y2
                FROM distinct_fixes WINDOW w AS (PARTITION BY id ORDER BY t1)
            )
            SELECT id, t1 // 300 AS slot, x1 AS lon, y1 AS lat FROM neighbours
            WHERE CASE WHEN {fast(0, 1)} THEN NOT coalesce({fast(1, 2)} AND NOT {fast(0, 2)}, false) ELSE true END""")
        kept, lat, lon = db.execute("""
            SELECT count(*), list_avg(quantile_disc(lat, [0.01, 0.99])), list_avg(quantile_disc(lon, [0.01, 0.99]))
            FROM kept""").fetchone()
        db.execute(f"""
            COPY (
                SELECT id::VARCHAR AS worker_id, avg(lon) AS lon, avg(lat) AS lat, count(*) AS fixes FROM kept
                WHERE slot = (SELECT slot FROM kept GROUP BY slot ORDER BY count(DISTINCT id) DESC, slot LIMIT 1)
                GROUP BY id
            ) TO '{out}'""")
    return {"rows_kept": kept, "spot": [lat, lon]}


def polars_taxi(dump, out, threads):
    def fast(a, b):
        (id0, t0, x0, y0), (id1, t1, x1, y1) = (
            [pl.col(name).shift(n) for name in ("id", "t", "lon", "lat")] for n in (a, b)
        )
        east = (x1 - x0) * ((y0 + y1) / 2).radians().cos()
        return (id0 == id1) & (east**2 + (y1 - y0) ** 2 > ((t1 - t0) * DEGREES_PER_SECOND) ** 2)

    west, south, east, north = BOX
    schema = {"id": pl.Int32, "clock": pl.String, "lon": pl.Float64, "lat": pl.Float64, "a": pl.Int32, "b": pl.Int32}
    hour, minute, second = (pl.col("clock").str.slice(at, 2).cast(pl.Int32, strict=False) for at in (0, 3, 6))
    key = pl.col("id").cast(pl.Int64) * 2**17 + pl.col("t")
    position = (pl.col("lon") * 1e6).round().cast(pl.Int64) * 2**32 + (pl.col("lat") * 1e6).round().cast(pl.Int64)
    kept = (
        pl.scan_csv(f"{dump}/{FIXES}", has_header=False, schema=schema, ignore_errors=True)
        .filter(pl.col("lon").is_between(west, east) & pl.col("lat").is_between(south, north))
        .with_columns(t=hour * 3600 + minute * 60 + second)
        .select(key=key, position=position)
        .sort("key", "position")
        .filter(pl.col("key").ne_missing(pl.col("key").shift()))
        .select(
            id=pl.col("key") // 2**17,
            t=pl.col("key") % 2**17,
            lon=pl.col("position") // 2**32 / 1e6,
            lat=pl.col("position") % 2**32 / 1e6,
        )
        .filter(~(fast(1, 0) & fast(0, -1) & ~fast(1, -1)).fill_null(False))
        .select("id", "lon", "lat", slot=pl.col("t") // 300)
        .collect()
    )
    spot = [(kept[axis].quantile(0.01) + kept[axis].quantile(0.99)) / 2 for axis in ("lat", "lon")]
    arrives = pl.col("id").ne_missing(pl.col("id").shift()) | pl.col("slot").ne_missing(pl.col("slot").shift())
    sizes = kept.select("id", "slot").filter(arrives).group_by("slot").len()
    slot = sizes.sort("len", "slot", descending=[True, False])["slot"][0]
    workers = kept.filter(pl.col("slot") == slot).group_by(worker_id=pl.col("id").cast(pl.String))
    workers.agg(pl.col("lon", "lat").mean(), fixes=pl.len()).write_parquet(out)
    return {"rows_kept": len(kept), "spot": spot}
