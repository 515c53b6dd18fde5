"""The search for the best of all subsets."""
