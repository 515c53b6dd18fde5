"""What all results share: storage, names, text, and the report of failures."""
