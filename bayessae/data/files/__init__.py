"""Reading tables, from DataFrames and from files as people save them."""
