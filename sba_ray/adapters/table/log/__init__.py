"""An event log as one timeline, however its rows are ordered, split and stamped."""
