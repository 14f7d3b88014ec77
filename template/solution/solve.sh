#!/bin/sh
# The `oracle` agent runs this in the worktree, to show that the task can be solved.
sed -i 's/, key=str//' sort.py
