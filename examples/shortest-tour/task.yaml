task:
  name: shortest-tour
  description: |
    tour.py reads a JSON list of [x, y] points on stdin, and prints the order in which to visit
    them: a JSON list that holds each index once. The tour returns to its start. Make it as
    short as you can.

    It is run on three hidden sets of 80 points in the unit square, with 10 seconds for each.
    Your score is the mean length, and lower is better. An invalid tour gets no score.

grader:
  command: python3 "$PROCTOR_PRIVATE/grade.py"
  private: [grade.py]
  direction: minimize
  timeout: 60
  # The grader finds these in $PROCTOR_ARGS. The agent never sees task.yaml.
  args: { seeds: [11, 23, 47], points: 80, seconds: 10 }
