"""`backtest`: decisions at earlier dates, and how they would have fared.

`dated` cuts the data at an origin, `origins` picks those, and `running` carries them out. `result`
reads the folder back, and `verdict` puts it in words.
"""
