"""The ``fraclap`` command. See docs/command-line.md."""
