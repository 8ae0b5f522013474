"""The table filler. It builds on the rest of the package, which never imports it."""
