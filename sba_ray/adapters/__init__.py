"""The outside world: tables, external programs, problem files and their snapshots."""
