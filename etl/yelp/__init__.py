"""Yelp users and reviews to workers with fans, friends and elite contexts."""
