"""The types of the `options` of the flows `prepare_taxi` and `prepare_yelp`, under the names that programs import."""

from etl.taxi.options import TaxiOptions
from etl.yelp.options import YelpOptions

__all__ = ["TaxiOptions", "YelpOptions"]
