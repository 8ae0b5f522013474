"""Series, windows, masks and scaling, and one module per benchmark set."""
