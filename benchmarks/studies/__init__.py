"""The simulation studies, each a function that returns Markdown."""
