"""Networks and the estimates they start from. Nothing here reads a file or picks a device."""
