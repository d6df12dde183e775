"""The search for jumps, whose loss is constant between neighbouring values of x."""
