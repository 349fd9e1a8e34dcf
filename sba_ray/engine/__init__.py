"""Doing the work, in process or on Ray. Nothing here holds a formula."""
