"""The source of grants: a schedule file, or one allocation that repeats."""
