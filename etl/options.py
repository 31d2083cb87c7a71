"""The types of the `options` of the flows `prepare_KIND`, under the names that programs import."""

from etl.log.options import LogOptions
from etl.taxi.options import TaxiOptions
from etl.yelp.options import YelpOptions

__all__ = ["LogOptions", "TaxiOptions", "YelpOptions"]
