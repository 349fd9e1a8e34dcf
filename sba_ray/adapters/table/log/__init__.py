"""An event log as one timeline, however its rows are ordered, split and stamped.

`stamps` gathers the rows of any reader, and `events` puts them in order of time. Only then are
`periods` or gaps cut, by a `Timeline`, whose cursor is a time and not a row.
"""
