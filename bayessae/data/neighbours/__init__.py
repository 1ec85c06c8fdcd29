"""Which areas border on which: from a map, or from a table in any of the usual layouts."""

from bayessae.data.neighbours.adjacency import (
    NeighbourPairs,
    Neighbours,
    further_areas,
    read_neighbours,
    row_standardised,
    warn_of_islands,
)

__all__ = [
    "NeighbourPairs",
    "Neighbours",
    "further_areas",
    "read_neighbours",
    "row_standardised",
    "warn_of_islands",
]
