"""The command: it reads a file, calls a job, and prints."""
