"""From the answer to the next plan: PAE for data, balancing for simulation, and the procedures."""
