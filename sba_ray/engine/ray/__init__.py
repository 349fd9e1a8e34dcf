"""The engine that runs on Ray. No other folder imports Ray.

    driver ─▶ coordinator ─┬─ pool ─▶ worker, one for each share of the cluster
                           └───────▶ data_source, one for each input

`staffing` says how many workers the pool should have, and `hiring` starts them. A study has no
coordinator: the driver hands whole macro-replications to the pool.
"""
