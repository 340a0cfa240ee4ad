"""Local and remote files, their encodings, and users' tables."""
