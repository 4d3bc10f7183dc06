"""Small helpers that belong to no one part of the library."""
