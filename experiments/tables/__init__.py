"""Studies on users' tables."""
