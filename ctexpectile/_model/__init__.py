"""What a curve is: its shape, the layout of its parameters, and its matrices."""
