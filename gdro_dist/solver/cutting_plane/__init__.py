"""Finishing and proving one context, on the host and in double precision, from the batched answer."""
