"""Min-max tasks on which an optimizer with no options is set against a tuned Adam."""
