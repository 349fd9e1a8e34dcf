"""From outputs and observations to gaps, gradients and variances."""
