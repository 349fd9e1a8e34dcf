"""Loading a problem's code, carrying it to other nodes, and noticing when it changes."""
