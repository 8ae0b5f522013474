"""Series as arrays: windows, gaps, masks and scaling."""
