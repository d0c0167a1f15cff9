"""The recipes, and the two kinds of method that evaluate them: on Gaussians and on plane waves."""
