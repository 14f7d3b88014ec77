task:
  name: my-task
  description: |
    sort.py reads a JSON list of numbers on stdin, and is to print them in ascending order.
    It gets some lists wrong. Make it correct.

grader:
  # It starts in a copy of the agent's worktree, in a container that the agent never touched.
  command: python3 "$PROCTOR_PRIVATE/grade.py"
  # Kept from the agent, and from the agent's code while it is graded.
  private: [grade.py]
  timeout: 60
