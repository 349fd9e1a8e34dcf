"""Searches a space: which designs to try next, and which to confirm at the end."""
