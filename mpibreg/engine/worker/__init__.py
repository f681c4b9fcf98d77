"""A worker: an order in, a reply out."""
