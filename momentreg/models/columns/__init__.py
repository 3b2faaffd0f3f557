"""What the kinds of model share: first steps, orthogonal columns and checks of rank."""
