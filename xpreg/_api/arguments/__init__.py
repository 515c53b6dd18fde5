"""The shapes, types and options that the fronts accept."""
