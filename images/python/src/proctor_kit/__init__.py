"""Runs Python graders, and keeps submitted code out of their processes. docs/security.md has the rules."""
