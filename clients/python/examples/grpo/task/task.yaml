task:
  name: create-file
  description: Create the empty file report.txt in a new folder named out.
grader:
  # Half of the score is for the folder, so that a small model's rollouts differ.
  command: |
    if [ -f out/report.txt ]; then echo 1; elif [ -d out ]; then echo 0.5; elif [ -f report.txt ]; then echo 0.25; else echo 0; fi > "$PROCTOR_RESULT"
