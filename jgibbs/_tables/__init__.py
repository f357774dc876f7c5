"""Reading tables as people save them. Every complaint is a `ValueError` that names the place and the remedy."""
