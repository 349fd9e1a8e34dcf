"""The flow line with 1,016,127 designs, and 10 replications for each on average."""

from _flow_line import flow_line

problem = flow_line(128, 10)
