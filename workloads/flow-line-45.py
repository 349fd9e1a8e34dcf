"""The flow line with 41,624 designs, and 20 replications for each on average."""

from _flow_line import flow_line

problem = flow_line(45, 20)
