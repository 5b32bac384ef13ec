"""The likelihood of observed choices and times, and its maximum."""
