"""Checkpoint files for any partition and numbering of a mesh. See docs/checkpoint-format.md."""
