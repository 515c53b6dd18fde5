"""The fronts of a search, beside their result and its reports."""
