"""Which areas border on which: from a map, or from a table in any of the usual layouts."""

from bayessae.data.neighbours.adjacency import (
    NeighbourPairs,
    Neighbours,
    read_neighbours,
    row_standardised,
)

__all__ = ["NeighbourPairs", "Neighbours", "read_neighbours", "row_standardised"]
