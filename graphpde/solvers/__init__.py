"""Ways to solve one Newton system, and the policy that chooses a method."""
