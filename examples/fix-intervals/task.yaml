task:
  name: fix-intervals
  description: |
    Our calendar offers meeting slots that are already taken, and misses some that are free.
    The fault is in intervals.py. Make both of its functions do what their docstrings say.
  tips: "`python3 -m unittest` runs the visible tests. The hidden ones cover more."

grader:
  command: python3 "$PROCTOR_PRIVATE/grade.py"
  private: [grade.py, cases.json]
  timeout: 60
