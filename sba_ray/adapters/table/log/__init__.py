"""An event log as one timeline, however its rows are ordered, split and stamped.

`events` puts the rows of any reader on one axis, and `memory` keeps them in order. Only then are
`periods` or gaps cut, by a `Timeline`, whose cursor is a time and not a row.
"""
