"""The engine that runs on Ray. No other folder imports Ray.

    run_driver ─▶ coordinator ─┬─ pool ─▶ worker, one for each share of the cluster
                               └───────▶ data_source, one for each input

`staffing` says how many workers the pool should have, beside its `neighbours` on the cluster, and
`hiring` starts them or takes `spares`, which were started ahead.

A study has no coordinator: `direct_calls` hands whole macro-replications to the pool.
"""
