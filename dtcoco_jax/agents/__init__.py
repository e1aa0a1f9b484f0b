"""Many agents on a graph, who seek one common decision.

`graph` holds their weights, `network` makes one problem of all of them, and `team` plays one
algorithm for each.
"""

from .graph import Agents
