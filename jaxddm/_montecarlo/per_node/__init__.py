"""Each node alone, as its mean plus a few Gaussian modes. It also serves the rare errors of the joint method."""
