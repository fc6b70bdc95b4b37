"""Where the results go: a file or JSON lines, a table, and a plot."""
