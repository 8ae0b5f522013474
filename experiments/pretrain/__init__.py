"""Making the mixer's weights from a folder of tables, and from generated ones."""
