"""The kinds of profile loss. Each one owns its search and its confidence set."""
