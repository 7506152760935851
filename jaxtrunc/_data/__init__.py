"""From data as people hold it to a Summary. No later layer of a fit sees the data.

`sample` reads the arguments as `arrays`, and `frames` reads tables. `summarize` takes a sample
through the program in `moments`, which adds up its `terms` in a `dense` or a `ragged` grouping.
"""
