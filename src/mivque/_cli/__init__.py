"""The `mivque` command: it loads, calls and prints."""
