"""How low the designs go, and how soon."""
