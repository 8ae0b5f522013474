"""Other people's methods, and the comparison with them."""
