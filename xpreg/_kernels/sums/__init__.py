"""The sources of sums of products."""
