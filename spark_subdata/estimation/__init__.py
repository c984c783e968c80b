"""What every fit shares: its equations, Newton's method, the covariance, the checks and the plan."""
