"""What drives the methods. docs/extending.md follows one step through these files."""
