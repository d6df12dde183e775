"""One threshold: bounds on its profile loss, and the proofs that they give."""
