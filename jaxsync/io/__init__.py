"""Files: networks in and out, and stored results."""
