"""How close the answers come to known ones, and at what cost."""
