"""The verbs that ask about stability: they check, choose a solver, batch and label."""
