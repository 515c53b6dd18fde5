"""Clients that repeat a search on other rows."""
