"""The grader API of CORAL tasks, as Proctor provides it inside a grader's container."""
