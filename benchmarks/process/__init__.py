"""What a whole process costs, in time and in memory."""
