"""A node's noise as a few modes: small Gaussian systems that keep its law to a tolerance."""
