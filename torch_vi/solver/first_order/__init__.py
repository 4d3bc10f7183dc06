"""Steps that need only values of F, and so serve any game."""
