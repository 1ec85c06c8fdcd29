"""From parameters to area values: the parts that both ways of fitting share."""
