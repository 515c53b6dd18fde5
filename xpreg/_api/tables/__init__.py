"""From data frames to designs: columns, factors and labels."""
