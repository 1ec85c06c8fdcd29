"""Which areas border on which: from a map, or from a table in any of the usual layouts."""

from bayessae.data.neighbours.adjacency import Neighbours, Pairs, read_neighbours, row_standardised

__all__ = ["Neighbours", "Pairs", "read_neighbours", "row_standardised"]
