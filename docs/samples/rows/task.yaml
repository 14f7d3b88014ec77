task:
  name: gsm8k
  description: |
    {{question}}
    End your reply with a line of the form "#### NUMBER".
rows:
  file: test.jsonl
  derive:
    number: { from: answer, extract: "#### (.+)" }
grader:
  checks:
    - { numeric_match: "{{number}}", extract: "#### (.+)" }
