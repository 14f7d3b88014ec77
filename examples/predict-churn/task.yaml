task:
  name: predict-churn
  description: |
    data/train.csv says which customers left (churned = 1). Predict the same for each customer
    in data/test.csv, and write it to predictions.csv, with the columns customer and churned.
    Your score is the share that you get right. The data is synthetic.

grader:
  command: python3 "$PROCTOR_PRIVATE/grade.py"
  private: [grade.py, answers.csv]
  timeout: 60
