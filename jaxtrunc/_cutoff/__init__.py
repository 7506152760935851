"""The scan for the lower cut-off of a tail. `scan.py` has the public call.

A sample becomes a `frequency_table`, of whose rows some are `candidates`. `tail_fits` fits each
candidate's tail, and `distances` finds the one that fits best. `rescan` does the same for many
samples at once, for simulations. All of it runs from the host, since the sizes depend on the data.
"""
