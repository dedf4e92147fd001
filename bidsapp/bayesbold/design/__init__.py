"""What is to be estimated: the plan of a task, its contrasts, the response, and the design matrix."""
