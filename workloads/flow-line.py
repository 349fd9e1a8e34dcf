"""The flow line with 3,249 designs, and 100 replications for each on average."""

from _flow_line import flow_line

problem = flow_line(20, 100, scored=True)
