"""The scan for the lower cut-off of a tail. `scan.py` has the public call.

A sample becomes a `frequency_table`, of whose rows some are candidates. `distances` fits each
candidate's tail, and finds the one that fits best. All of it runs from the host, since the sizes
depend on the data.
"""

from jaxtrunc._cutoff.frequency_table import FrequencyTable, tabulate
from jaxtrunc._cutoff.scan import BestTails, Limits, LowerScan, read_one_sample, rescan, scan_lower
