"""Speed of averages along a chaotic orbit, at equal statistical error."""
