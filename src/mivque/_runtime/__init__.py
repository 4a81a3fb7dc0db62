"""The machine that a fit runs on: its threads, its memory and the progress line."""
