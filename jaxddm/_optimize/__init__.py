"""The search for optimal thresholds, which several verbs use."""
