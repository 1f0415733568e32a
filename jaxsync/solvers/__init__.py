"""From a linear system to a growth rate and its error. Nothing here knows a model or a network."""
