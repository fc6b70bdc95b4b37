"""What surrounds the application: processes, settings, admission, logs, metrics and Ray."""
