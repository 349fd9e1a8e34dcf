"""From observations to each input's fit, its error, and the worlds that could be the truth."""
