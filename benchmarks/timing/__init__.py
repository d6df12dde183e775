"""Time, memory and accuracy beside other packages."""
