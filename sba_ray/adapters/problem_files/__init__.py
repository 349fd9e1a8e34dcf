"""Executes problem files, each with modules of its own."""
