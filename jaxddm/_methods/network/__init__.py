"""What the methods that step whole networks share. Only those can give single trials."""
